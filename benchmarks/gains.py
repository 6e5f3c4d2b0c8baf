"""The tables of gains in docs/evidence.md: python -m benchmarks.gains

Each world gives a few logs. Every set is tried on each of them.
"""

import argparse
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

import dropel
from benchmarks import pages, shifted_truth, trials
from benchmarks.evidence import percent
from benchmarks.random_worlds import Recipe, build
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


@dataclass(frozen=True)
class Case:
    recipe: Recipe
    gain: str  # varied; or the same for everyone, which may be zero
    seeds: int = 2

    @property
    def name(self):
        return f"gains_{self.recipe.seed}"


@lru_cache(maxsize=1)
def _world(case):
    """The world, the baseline's probabilities, and the target's weight on each context."""
    world = build(case.recipe)
    if case.gain == "varied":
        baseline = np.eye(case.recipe.actions)[np.argmin(world.target.mean(axis=0))]
    else:
        lift = (
            0.2
            * (case.gain == "constant")
            * np.sqrt(np.cov(world.distribution[0], aweights=world.distribution[1]))
        )
        values, chances = world.values.copy(), world.chances.copy()
        values[:, 1], chances[:, 1] = values[:, 0] + lift, chances[:, 0]
        baseline, new = np.eye(case.recipe.actions)[:2]
        world = replace(
            world,
            values=values,
            chances=chances,
            target=np.tile(new, (len(values), 1)),
            _solutions={},
        )
    first = world.contexts.iloc[:, 0].rank(pct=True).to_numpy()
    return world, baseline, np.exp(1.5 * first)


@lru_cache(maxsize=64)
def _truth(case, name, is_gain):
    world, baseline, tilt = _world(case)
    radius, d = case.recipe.radius, world.target - is_gain * baseline
    given = (world.weight * (tilt if name == "target" else 1), world.values, world.chances, d)
    if name == "joint":
        return shifted_truth.joint_gain(*given, radius) if is_gain else world.solution(radius).value
    return shifted_truth.separate(
        *given, radius * (name != "rewards"), radius * (name in ("rewards", "both"))
    )


def _remembered(fit):
    """The basis is most of the work, and is the same for every set."""
    fitted = {}

    def remembering(fold, probe, draws, *given):
        key = (fold.number, given[-1])
        return (
            fitted[key]
            if key in fitted
            else fitted.setdefault(key, fit(fold, probe, draws, *given))
        )

    return remembering


def trial(case, seed):
    (world, baseline, tilt), radius = _world(case), case.recipe.radius
    log, rng = world.sample(seed), np.random.default_rng(seed)
    drawn = rng.choice(len(tilt), ROWS // 2, p=tilt / tilt.sum())
    target = world.contexts.iloc[drawn].assign(
        weight=world.weight[drawn], unit=-1 - np.arange(len(drawn))
    )
    policies = {"new": "probs:pi_", "old": f"always:{np.argmax(baseline)}"}
    job = world.options | {"policies": policies, "baseline": "old", "delta": radius, "seed": seed}
    original, records = standard.fit_structure, []
    standard.fit_structure = _remembered(original)
    try:
        for name, options in SETS.items():
            options = {
                key: {"target": target, "reward_delta": radius}.get(key, own)
                for key, own in options.items()
            }
            result = dropel.evaluate(log, **job, **options, backend="serial").to_dict()
            codes = {one["code"] for one in result["warnings"]}
            for key, entry in (("value", result["estimates"][0]), ("gain", result["gains"][0])):
                true = _truth(case, name, key == "gain")
                records.append({
                    "set": name, "what": key, "gain": case.gain,
                    "z": (entry[key] - true) / entry["std_error"],
                    "covered": bool(entry["ci_low"] <= true <= entry["ci_high"]),
                    "warned": sorted(codes & SOUNDNESS_CODES),
                })  # fmt: skip
    finally:
        standard.fit_structure = original
    return records


def cases(first, worlds):
    for seed in range(first, first + worlds):
        recipe = replace(Recipe.random(seed), rows=ROWS, divergence="kl", population=20_000)
        gain = ("varied", "varied", "constant", "zero")[seed % 4]
        yield Case(recipe, "zero" if gain == "constant" and recipe.noise == "clicks" else gain)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=3000, help="the first world's seed")
    parser.add_argument("--worlds", type=int, default=40)
    trials.add_arguments(parser)
    arguments = parser.parse_args()
    found = trials.run(cases(arguments.first, arguments.worlds), arguments, trial)
    records = [record for _, by_place in found for some in by_place for record in some]
    groups = {
        "Values": lambda one: one["what"] == "value",
        "Gains that vary": lambda one: (one["what"], one["gain"]) == ("gain", "varied"),
        "Gains that are constant or 0": lambda one: (
            one["what"] == "gain" and one["gain"] != "varied"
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
    pages.show("gains", rows, "evidence.md" if arguments.seeds is None else None)


if __name__ == "__main__":
    main()
