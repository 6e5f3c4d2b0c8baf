"""Seeded trials of `evaluate` against the truth and the oracle, stored so that a study resumes."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import dropel
from benchmarks.worlds import WORLDS
from dropel.backends import open_backend
from dropel_tasks.errors import SOUNDNESS_CODES
from dropel_tasks.sets import parse_divergence


@dataclass(frozen=True)
class Case:
    world: str
    rows: int
    seeds: int
    known: bool = False  # whether the propensities are given
    divergence: str = "kl"
    estimator: str = "ldr"
    radii: tuple[float, ...] = ()

    @property
    def deltas(self):
        return self.radii or WORLDS[self.world].radii

    @property
    def name(self):
        known = "known" if self.known else "estimated"
        parts = (self.world, self.rows, known, self.divergence, self.estimator, *self.deltas)
        return "_".join(map(str, parts)).replace(":", "-")


@cache
def truth(world, divergence, radius):
    return WORLDS[world].true_solution(radius, divergence)


def oracle_scores(world, table, divergence, radius):
    """The doubly robust scores with true nuisances at the true dual point, less their true mean."""
    scenario, ball = WORLDS[world], parse_divergence(divergence)
    solution = truth(world, divergence, radius)

    def slope(rewards):
        return ball.influence(rewards, solution)

    target = np.column_stack([table[f"pi_{label}"].to_numpy() for label in scenario.actions])
    labels = table["action"].to_numpy(zero_copy_only=False)
    logged = labels[:, None] == np.array(scenario.actions, dtype=labels.dtype)
    means = scenario.true_means(table, slope)
    missed = slope(table["reward"].to_numpy()) - means[logged]
    scores = (target * means).sum(axis=1) + target[logged] / table["propensity"].to_numpy() * missed
    rewards, masses = scenario.true_distribution()
    return scores - masses @ slope(rewards)


def record(entry, result, true, oracle_error, oracle_size):
    """What a study keeps of one estimate."""
    return {
        "error": entry["value"] - true,
        "oracle_error": oracle_error,
        "oracle_size": oracle_size,
        "oracle_covered": bool(abs(oracle_error) <= 1.96 * oracle_size),
        "covered": bool(entry["ci_low"] <= true <= entry["ci_high"]),
        "width": entry["ci_high"] - entry["ci_low"],
        "std_error": entry["std_error"],
        "status": entry["status"],
        "warnings": sorted({warning["code"] for warning in result["warnings"]} & SOUNDNESS_CODES),
    }


def trial(case, seed):
    """One log, evaluated with default settings: a record for each radius."""
    scenario = WORLDS[case.world]
    table = scenario.sample(case.rows, [case.rows, seed])
    result = dropel.evaluate(
        table,
        action="action",
        reward="reward",
        features=scenario.features,
        propensity="propensity" if case.known else None,
        policies={"target": "probs:pi_"},
        delta=case.deltas,
        divergence=case.divergence,
        estimator=case.estimator,
        backend="serial",
        seed=seed,
    ).to_dict()
    records = []
    for entry in result["estimates"]:
        true = truth(case.world, case.divergence, entry["delta"]).value
        scores = oracle_scores(case.world, table, case.divergence, entry["delta"])
        size = float(scores.std() / case.rows**0.5)
        records.append(record(entry, result, true, float(scores.mean()), size))
    return records


def add_arguments(parser):
    parser.add_argument("--store", type=Path, default=Path("out/trials"), help="finished trials")
    parser.add_argument("--seeds", type=int, help="at most this many in each case")
    parser.add_argument("--backend", default="processes")
    parser.add_argument("--address")
    parser.add_argument("--workers", type=int)


def run(cases, arguments, trial=trial):
    """Yields each case with its records, by radius and then by seed."""
    arguments.store.mkdir(parents=True, exist_ok=True)
    place = {"workers": arguments.workers, "address": arguments.address}
    with open_backend(arguments.backend, **place) as backend:
        for case in cases:
            path = arguments.store / f"{case.name}.jsonl"
            # A line that was cut off has no newline, and is left out.
            lines = path.read_text().split("\n")[:-1] if path.exists() else []
            path.write_text("".join(f"{line}\n" for line in lines))
            seeds = min(case.seeds, arguments.seeds or case.seeds)
            futures = (
                backend.submit(f"trial: {case.name} {seed}", trial, case, seed)
                for seed in range(len(lines), seeds)
            )
            with path.open("a", buffering=1) as store:
                for records in backend.stream(futures):
                    lines.append(json.dumps(records))
                    store.write(lines[-1] + "\n")
            yield case, list(zip(*map(json.loads, lines[:seeds]), strict=True))


def column(records, key):
    return np.array([record[key] for record in records], dtype=float)
