"""The study of random worlds in docs/evidence.md: python -m benchmarks.study

The models were tuned on worlds with seeds below 6,000, so it reports on others. After tuning on
these, pass a new --first. A stopped run resumes; after a change, delete the store.
"""

import argparse
import os
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

import dropel
from benchmarks import pages, plain, trials
from benchmarks.evidence import percent, ratio
from benchmarks.random_worlds import REAL, Recipe, build
from benchmarks.surfaces import numeric
from benchmarks.trials import column

DATA = Path(os.environ.get("DROPEL_SHARED", Path(__file__).parents[2] / "shared")) / "data"
SOUND = 0.85  # a world's intervals count as sound from this coverage


@dataclass(frozen=True)
class Case:
    recipe: Recipe
    seeds: int = 8

    @property
    def name(self):
        return f"world_{self.recipe.seed}"


@lru_cache(maxsize=1)
def _world(recipe):
    return build(recipe, DATA)


def trial(case, seed):
    """A record for δ = 0, and one for the world's own radius."""
    world = _world(case.recipe)
    log, records = world.sample(seed), []
    result = dropel.evaluate(log, **world.options, backend="serial", seed=seed).to_dict()
    for entry in result["estimates"]:
        truth = world.solution(entry["delta"]).value, *world.oracle(log, entry["delta"])
        records.append(trials.record(entry, result, *truth))
    if case.recipe.divergence == "kl" and case.recipe.design == "plain":
        records[-1] |= _plain(world, log)
    return records


def _plain(world, log):
    """The paper's algorithm with plain LightGBM. It gets standardised rewards."""
    recipe, unit, mean = world.recipe, log.reward.std(), log.reward.mean()
    given = (log.action.to_numpy(), ((log.reward - mean) / unit).to_numpy())
    target, known = log.filter(like="pi_").to_numpy(), log.propensity.to_numpy()
    try:
        with np.errstate(all="ignore"):
            value, size = plain.evaluate(
                numeric(log[list(world.contexts)]), *given, target, recipe.radius,
                known if recipe.known else None, cores=1,
            )  # fmt: skip
    except ValueError:  # its moment equation has no root
        return {"plain_error": None}
    error = mean + unit * value - world.solution(recipe.radius).value
    return {"plain_error": error, "plain_covered": bool(abs(error) <= 1.96 * unit * size)}


def relative(records, key="error"):
    """Errors in the oracle's standard errors, so that worlds can be pooled."""
    sizes = {}
    for record in records:
        sizes.setdefault(record["world"], []).append(record["oracle_size"])
    units = [np.mean(np.square(sizes[record["world"]])) ** 0.5 for record in records]
    return column(records, key) / units


def mse_ratio(records):
    return np.mean(relative(records) ** 2) / np.mean(relative(records, "oracle_error") ** 2)


def summary(records):
    warned, covered = np.array([bool(r["warnings"]) for r in records]), column(records, "covered")
    return {
        "MSE ÷ oracle's": ratio(relative(records), relative(records, "oracle_error")),
        "Coverage": percent(covered),
        "Oracle's": percent(column(records, "oracle_covered")),
        "Warned": percent(warned),
        "Missed unwarned": percent(~warned & (covered == 0)),
    }


def by_kind(worlds, unshifted):
    kinds = {
        "all": lambda recipe: True,
        "logged propensities": lambda recipe: recipe.known,
        "estimated propensities": lambda recipe: not recipe.known,
        "weights": lambda recipe: recipe.design == "weights",
        "clusters": lambda recipe: recipe.design not in ("plain", "weights"),
        "real contexts and rewards": lambda recipe: recipe.noise in REAL,
    }
    for kind, holds in kinds.items():
        if chosen := [records for recipe, records in worlds.items() if holds(recipe)]:
            records = [record for some in chosen for record in some]
            yield {"Worlds": kind, "Number": len(chosen), **summary(records)}
    yield {"Worlds": "all, at δ = 0", "Number": len(worlds), **summary(unshifted)}


def spread(worlds):
    figures = {
        "MSE ÷ oracle's": (mse_ratio, "{:.2f}".format),
        "Coverage": (lambda records: column(records, "covered").mean(), "{:.0%}".format),
        "Oracle's": (lambda records: column(records, "oracle_covered").mean(), "{:.0%}".format),
    }
    levels = {"Least": 0, "10%": 0.1, "Median": 0.5, "90%": 0.9, "Most": 1}
    for name, (measure, show) in figures.items():
        found = np.quantile([measure(records) for records in worlds.values()], [*levels.values()])
        yield {"Over worlds": name, **dict(zip(levels, map(show, found), strict=True))}


def worst(worlds):
    for recipe in sorted(worlds, key=lambda recipe: -mse_ratio(worlds[recipe]))[:5]:
        yield {"Seed": recipe.seed, "World": recipe, **summary(worlds[recipe])}


def beside_plain(records):
    tried = [record for record in records if "plain_error" in record]
    solved = [record for record in tried if record["plain_error"] is not None]
    for name, prefix, answered in (("dropel", "", tried), ("plain", "plain_", solved)):
        errors = relative(solved, f"{prefix}error")
        yield {
            "Method": name,
            "Gave a value": f"{len(answered)} of {len(tried)}",
            "MSE ÷ oracle's": ratio(errors, relative(solved, "oracle_error")),
            "Median error": f"{np.median(abs(errors)):.2f}",
            "Coverage": percent(column(solved, f"{prefix}covered")),
        }


def warnings(worlds):
    sound = [one for one in worlds.values() if column(one, "covered").mean() >= SOUND]
    records = [record for some in sound for record in some]
    counts = Counter(f"`{code}`" for record in records for code in record["warnings"])
    counts["any"] = sum(bool(record["warnings"]) for record in records)
    for code, count in counts.most_common():
        yield {"Warning": code, "Share of runs": percent(count / len(records))}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=6000, help="the first world's seed")
    parser.add_argument("--worlds", type=int, default=40, help="apart from the real ones")
    trials.add_arguments(parser)
    arguments = parser.parse_args()
    kinds = [None] * arguments.worlds + [*REAL] * DATA.is_dir()
    cases = [Case(Recipe.random(seed, real)) for seed, real in enumerate(kinds, arguments.first)]
    worlds, unshifted = {}, []
    for case, radii in trials.run(cases, arguments, trial):
        first, last = ([record | {"world": case.name} for record in some] for some in radii)
        worlds[case.recipe] = last
        unshifted += first
    tables = {"worlds": by_kind(worlds, unshifted), "spread": spread(worlds)}
    tables |= {"worst": worst(worlds), "warnings": warnings(worlds)}
    tables["plain"] = beside_plain([record for some in worlds.values() for record in some])
    for name, rows in tables.items():
        pages.show(name, list(rows), "evidence.md" if arguments.seeds is None else None)


if __name__ == "__main__":
    main()
