"""How good learned policies are, and how honest their reported values, where the truth is known.

    python -m benchmarks.learning [--seeds 10] [--only paper] [--backend ray]

Settings are the defaults, with estimated propensities. Finished trials are stored, so the same
command resumes.
"""

import argparse
import json
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import dropel
from benchmarks import pages
from benchmarks.trials import add_arguments, column
from dropel.backends import open_backend
from dropel.jobs.simulation.mixtures import Component
from dropel.jobs.simulation.scenarios import PAPER, SCENARIOS
from dropel_tasks.stores.locations import locate

WORLDS = {
    **SCENARIOS,
    "noise": replace(PAPER, rewards=lambda _: [Component(1.0, 0.0, 1.0)]),
}
LEARNERS = {
    "default": {},
    "cdr": {"candidates": "cdr"},
    "snips": {"estimator": "snips"},
}


@dataclass(frozen=True)
class Case:
    world: str
    rows: int
    delta: float
    learner: str = "default"
    seeds: int = 10

    @property
    def name(self):
        return f"learn_{self.world}_{self.rows}_{self.delta}_{self.learner}"


def learned(case, seed, **options):
    scenario = WORLDS[case.world]
    return dropel.learn(
        scenario.sample(case.rows, [case.rows, seed]),
        action="action",
        reward="reward",
        features=scenario.features,
        delta=case.delta,
        seed=seed,
        **{"backend": "serial", **LEARNERS[case.learner], **options},
    )


def true_value(scenario, policy, delta):
    """A policy holds its actions in sorted order, and a scenario in its own."""
    order = [policy.actions.index(label) for label in scenario.actions]
    return scenario.true_value(delta, policy=lambda table: policy.predict_proba(table)[:, order])


def trial(case, seed):
    result = learned(case, seed)
    document = result.to_dict()
    true = true_value(WORLDS[case.world], result.policy, case.delta)
    reported = document["estimates"][0]
    return {
        "value": true,
        "covered": reported["ci_low"] <= true <= reported["ci_high"],
        "gain": "no_clear_gain" not in [warning["code"] for warning in document["warnings"]],
        "chosen": document["learning"]["chosen"],
    }


def run(cases, arguments):
    """Yields each case with a record for each seed."""
    arguments.store.mkdir(parents=True, exist_ok=True)
    place = {"workers": arguments.workers, "address": arguments.address}
    with open_backend(arguments.backend, **place) as backend:
        for case in cases:
            seeds = range(min(case.seeds, arguments.seeds or case.seeds))
            paths = [arguments.store / f"{case.name}_{seed}.json" for seed in seeds]
            missing = [seed for seed in seeds if not paths[seed].exists()]
            futures = (backend.submit(f"trial: {case.name} {s}", trial, case, s) for s in missing)
            for seed, record in zip(missing, backend.stream(futures), strict=True):
                locate(paths[seed]).write(json.dumps(record))
            yield case, [json.loads(path.read_text()) for path in paths]


@cache
def ends(world, delta):
    """The robust values of the best single action and of the best of all policies."""
    return WORLDS[world].best_constant_value(delta), WORLDS[world].best_value(delta)


def cases():
    paper = [Case("paper", rows, delta) for rows in (5000, 20_000) for delta in PAPER.radii]
    paper.append(Case("paper", 20_000, 1.0))
    harder = [
        Case(world, 20_000, SCENARIOS[world].radii[1], learner)
        for world in ("nonlinear", "rare-losses", "rare-clicks")
        for learner in ("default", "snips")
    ]
    return [*paper, *harder, Case("noise", 2000, 0.1, seeds=40)]


def row(case, records):
    (constant, best), values = ends(case.world, case.delta), column(records, "value")
    error = values.std(ddof=1) / np.sqrt(len(values))
    regret = way = ""
    if case.world != "noise":
        regret = f"{best - values.mean():.4f} ± {error:.4f}"
        way = f"{(values.mean() - constant) / (best - constant):.1%}"
    return {
        "Scenario": case.world,
        "Rows": f"{case.rows:,}",
        "δ": f"{case.delta:g}",
        "Learner": case.learner,
        "Regret": regret,
        "Of the way": way,
        "Covered": f"{column(records, 'covered').sum():.0f} of {len(values)}",
        "Gain claimed": f"{column(records, 'gain').sum():.0f} of {len(values)}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--only", choices=WORLDS, help="one scenario")
    arguments = parser.parse_args()
    wanted = [case for case in cases() if arguments.only in (None, case.world)]
    rows = [row(case, records) for case, records in run(wanted, arguments)]
    pages.show("learning", rows)


if __name__ == "__main__":
    main()
