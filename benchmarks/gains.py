"""The tables of gains in docs/evidence.md: python -m benchmarks.gains

Each world gives one log, on which every set is tried.
"""

import argparse
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from unittest.mock import patch

import numpy as np

import dropel
from benchmarks import pages, shifted_truth, trials
from benchmarks.evidence import percent
from benchmarks.random_worlds import BLOCK, Recipe, build
from benchmarks.trials import column
from dropel_tasks.errors import SOUNDNESS_CODES
from dropel_tasks.models import standard

SETS = {
    "joint": {},
    "contexts": {"shift": "contexts"},
    "rewards": {"shift": "rewards"},
    "both": {"shift": "contexts", "reward_delta": True},
    "target": {"shift": "contexts", "target": True},
}
ROWS = 20_000
VARYING = ("varied", "tenth")


@dataclass(frozen=True)
class Case:
    recipe: Recipe
    gain: str  # varied; constant; zero; or constant but for a tenth of the rows, who lose
    seeds: int = 1

    @property
    def name(self):
        return f"gains_{self.recipe.seed}"


@lru_cache(maxsize=1)
def _world(case):
    """The world, the baseline's probabilities, and the target's weight on each context."""
    world = build(case.recipe)
    first, last = (world.contexts[name].rank(pct=True).to_numpy() for name in ("x0", "x1"))
    if case.gain == "varied":
        baseline = np.eye(case.recipe.actions)[np.argmin(world.target.mean(axis=0))]
    else:
        spread = np.sqrt(np.cov(world.distribution[0], aweights=world.distribution[1]))
        loses = (case.gain == "tenth") & (last > np.quantile(last, 0.9) - 1e-9)
        lift = spread * np.where(loses, -0.5, 0.2 * (case.gain != "zero"))
        values, chances = world.values.copy(), world.chances.copy()
        values[:, 1], chances[:, 1] = values[:, 0] + lift[:, None], chances[:, 0]
        baseline, new = np.eye(case.recipe.actions)[:2]
        world = replace(
            world,
            values=values,
            chances=chances,
            target=np.tile(new, (len(values), 1)),
            _solutions={},
        )
    return world, baseline, np.exp(1.5 * first)


@lru_cache(maxsize=4)
def _by_context(case, is_gain, radius):
    world, baseline, _ = _world(case)
    d = world.target - is_gain * baseline
    return shifted_truth.by_context(world.values, world.chances, d, radius)


@lru_cache(maxsize=16)
def _truth(case, name, is_gain):
    (world, baseline, tilt), radius = _world(case), case.recipe.radius
    if name == "joint" and is_gain:
        given = (world.weight, world.values, world.chances, world.target - baseline)
        return shifted_truth.joint_gain(*given, radius)
    if name == "joint":
        return world.solution(radius).value
    means = _by_context(case, is_gain, radius * (name in ("rewards", "both")))
    weight = world.weight * (tilt if name == "target" else 1)
    return float(shifted_truth.kl_worst(means, weight / weight.sum(), radius * (name != "rewards")))


@contextmanager
def _shared_fits():
    """The standard models are most of the work, and are the same for every set."""

    def remembered(fit):
        fitted = {}

        def remembering(fold, probe, draws, *given):
            # The basis is known by what is wanted of it, and the other models by their basis.
            key = (fold.number, given[-1] or id(given[-2]))
            if key not in fitted:
                fitted[key] = fit(fold, probe, draws, *given)
            return fitted[key]

        return remembering

    names = ("fit_structure", "fit_propensity", "fit_outcome")
    with patch.multiple(standard, **{name: remembered(getattr(standard, name)) for name in names}):
        yield


def trial(case, seed):
    (world, baseline, tilt), radius = _world(case), case.recipe.radius
    log, rng = world.sample(seed), np.random.default_rng(seed)
    drawn = rng.choice(len(tilt), ROWS // 2, p=tilt / tilt.sum())
    # Contexts of one block share their cluster's features.
    unit = drawn // BLOCK if "cluster" in case.recipe.design else np.arange(len(drawn))
    target = world.contexts.iloc[drawn].assign(weight=world.weight[drawn], unit=-1 - unit)
    policies = {"new": "probs:pi_", "old": f"always:{np.argmax(baseline)}"}
    job = world.options | {"policies": policies, "baseline": "old", "delta": radius, "seed": seed}
    records = []
    with _shared_fits():
        for name, options in SETS.items():
            options = {
                key: {"target": target, "reward_delta": radius}.get(key, own)
                for key, own in options.items()
            }
            result = dropel.evaluate(log, **job, **options, backend="serial").to_dict()
            codes = {one["code"] for one in result["warnings"]}
            for key, entry in (("value", result["estimates"][0]), ("gain", result["gains"][0])):
                true = _truth(case, name, key == "gain")
                if entry[key] is None:  # the log cannot speak for the target
                    records.append({"set": name, "what": "none", "gain": case.gain})
                    continue
                records.append({
                    "set": name, "what": key, "gain": case.gain, "named": bool(result["losers"]),
                    "z": (entry[key] - true) / entry["std_error"],
                    "covered": bool(entry["ci_low"] <= true <= entry["ci_high"]),
                    "warned": sorted(codes & SOUNDNESS_CODES),
                })  # fmt: skip
    return records


def cases(first, worlds):
    for seed in range(first, first + worlds):
        recipe = replace(Recipe.random(seed), rows=ROWS, divergence="kl", population=20_000)
        gain = ("varied", "tenth", "constant", "zero")[seed % 4]
        if recipe.noise == "clicks":  # which cannot be lifted
            gain = ("varied", "zero")[seed % 4 // 2]
        yield Case(recipe, gain)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=8200, help="the first world's seed")
    parser.add_argument("--worlds", type=int, default=60)
    trials.add_arguments(parser)
    arguments = parser.parse_args()
    found = trials.run(cases(arguments.first, arguments.worlds), arguments, trial)
    records = [record for _, by_place in found for some in by_place for record in some]
    groups = {
        "Values": lambda one: one["what"] == "value",
        "Gains that vary": lambda one: one["what"] == "gain" and one["gain"] in VARYING,
        "Gains that are constant or 0": lambda one: (
            one["what"] == "gain" and one["gain"] not in VARYING
        ),
    }
    rows = []
    for name in SETS:
        rows.append({"Set": name})
        for title, holds in groups.items():
            some = [one for one in records if one["set"] == name and holds(one)]
            rows[-1][title] = (
                f"{percent(column(some, 'covered'))} ({np.median(column(some, 'z')):+.1f})"
            )
        refused = sum(one["set"] == name and one["what"] == "none" for one in records) // 2
        rows[-1]["Logs with no value"] = refused
    pages.show("gains", rows, "evidence.md" if arguments.seeds is None else None)
    searches = [one for one in records if (one["set"], one["what"]) == ("joint", "gain")]
    rows = []
    for title, kinds in (("nobody", ("constant", "zero")), ("a tenth", ("tenth",))):
        named = [one["named"] for one in searches if one["gain"] in kinds]
        rows.append({"Who loses": title, "A group was named in": f"{sum(named)} of {len(named)}"})
    pages.show("losers", rows, "evidence.md" if arguments.seeds is None else None)


if __name__ == "__main__":
    main()
