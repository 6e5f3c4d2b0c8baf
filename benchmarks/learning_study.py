"""Whether `learn` keeps its promises, on logs whose every policy has an exact true value.

    python -m benchmarks.learning_study {values,baselines,budgets} [--data FOLDER] [--runs N]

Logs come from random worlds, from scikit-learn's classification tables (the reward is 1 for the
right class) and, with `--data`, from dosing.csv. Each run has a log of its own. Finished runs are
stored, so the same command resumes.
"""

import argparse
import json
import time
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax

import dropel
from benchmarks import pages
from benchmarks.random_worlds import Recipe, World, build
from benchmarks.shifted_truth import by_context, joint_gain, kl_worst
from benchmarks.surfaces import numeric

CLASSES = ("mlp", "linear", "tree")
TABLES = ("digits", "breast_cancer", "wine", "iris")
POPULATION = 10_000


@dataclass(frozen=True)
class Run:
    source: str  # world, dosing or one of TABLES
    seed: int
    rows: int
    policy_class: str
    kind: str = "value"  # or near, poor or budget
    shift: str = "joint"  # or none, for δ = 0

    @property
    def name(self):
        return "_".join(map(str, vars(self).values()))


@lru_cache(maxsize=1)
def world_of(source, seed, rows, data):
    if source == "world":
        return build(replace(Recipe.random(seed), rows=rows, population=POPULATION))
    if source == "dosing":
        table = pd.read_csv(Path(data) / "dosing.csv")
        contexts = table.drop(columns=["arm", "err", "dose"])
        values = -np.abs(table.dose.to_numpy()[:, None] - [14, 35, 63.0])
    else:
        from sklearn import datasets

        features, labels = getattr(datasets, f"load_{source}")(return_X_y=True)
        contexts = pd.DataFrame(features).add_prefix("x")
        values = np.eye(labels.max() + 1)[labels]
    # The logger has a rough idea of the best action, from two of the features.
    rng, numbers, actions = np.random.default_rng(seed), numeric(contexts), values.shape[1]
    seen = numbers[:, rng.choice(numbers.shape[1], 2, replace=False)]
    logits = seen @ np.linalg.lstsq(seen, values - values.mean(axis=1, keepdims=True))[0]
    logging = 0.7 * softmax(logits / (logits.std() or 1.0), axis=1) + 0.3 / actions
    recipe = Recipe(seed, actions=actions, rows=rows, known=seed % 2 == 0)
    ones = np.ones((*values.shape, 1))
    return World(recipe, contexts, logging, logging, values[:, :, None], ones, ones[:, 0, 0])


def chances_of(policy, world, contexts):
    chances = np.zeros(world.logging.shape)
    chances[:, policy.actions] = policy.predict_proba(contexts)
    return chances


def true_value(world, chances, radius):
    return replace(world, target=chances, _solutions={}).solution(radius).value


def true_gain(world, d, shift, radius):
    if not np.abs(d).max() > 1e-9:
        return 0.0
    if shift == "joint" and radius:
        return joint_gain(world.weight, world.values, world.chances, d, radius)
    means = by_context(world.values, world.chances, d, radius * (shift == "rewards"))
    return float(kl_worst(means, world.weight / world.weight.sum(), radius * (shift != "rewards")))


def best_within(world, costs, budget, radius):
    """The linear program's policy. Under KL, the best of those for a range of dual points."""
    from scipy.optimize import brentq

    weight, found = world.weight / world.weight.sum(), []
    spread = 1 / world.solution(radius).dual.get("alpha", np.inf) if radius else 0.0
    for rate in spread * np.array([0.6, 0.8, 1.0, 1.3]) if spread else [0.0]:
        worth = -np.exp(np.minimum(-rate * world.values, 60)) if rate else world.values
        scores = (world.chances * worth).sum(axis=2)
        scores += 1e-7 * np.ptp(scores) * np.random.default_rng(0).random(scores.shape)

        def taken(price, scores=scores):
            return np.eye(len(costs))[(scores - price * costs).argmax(axis=1)]

        def excess(price, taken=taken):
            return weight @ taken(price) @ costs - budget

        found.append(taken(brentq(excess, 0, np.ptp(scores)) if excess(0) > 0 else 0.0))
    return max(true_value(world, one, radius) for one in found)


def trial(run, data):
    world = world_of(run.source, run.seed, run.rows, data)
    if run.kind != "value":
        world = replace(world, recipe=replace(world.recipe, divergence="kl"), _solutions={})
    log, contexts = world.sample(0), world.contexts
    radius, shift = (0.0, "joint") if run.shift == "none" else (world.recipe.radius, run.shift)
    options = world.options | {"delta": radius, "policy_class": run.policy_class}
    del options["policies"]
    options |= {"backend": "serial", "seed": run.seed}
    means = (world.values * world.chances).sum(axis=2)
    if run.kind == "budget":
        costs = np.r_[0.0, np.random.default_rng(run.seed).integers(1, 4, means.shape[1] - 1)]
        budget = 0.5 * float(np.average(costs[means.argmax(axis=1)], weights=world.weight))
        options |= {"action_costs": dict(enumerate(costs)), "budget": budget}
    if run.kind in ("near", "poor"):
        # The best action by noisy means; or the action that is worst on average.
        noise = 0.25 * means.std(axis=1).mean() * np.random.default_rng(0).normal(size=means.shape)
        old = (means + noise).argmax(axis=1)
        old = old if run.kind == "near" else np.full(len(old), means.mean(axis=0).argmin())
        contexts, log = contexts.assign(old=old), log.assign(old=old[log.context])
        free, options = options, options | {"baseline": "action:old", "shift": shift}
    start = time.process_time()
    result = dropel.learn(log, **options)
    document, chances = result.to_dict(), chances_of(result.policy, world, contexts)
    found = {"reported": document["estimates"][0], "learning": document["learning"]}
    found["seconds"] = time.process_time() - start
    found["warnings"] = [one["code"] for one in document["warnings"]]
    if run.kind in ("value", "budget"):
        found["truth"] = true_value(world, chances, radius)
        mean = next(e for e in document["estimates"] if (e["policy"], e["delta"]) == ("learned", 0))
        found["mean"] = {"reported": mean, "truth": true_value(world, chances, 0.0)}
    if run.kind == "budget":
        least = true_value(world, np.eye(len(costs))[np.zeros(len(means), int)], radius)
        found["spent"] = float(np.average(chances @ costs, weights=world.weight)) / budget
        found["share"] = (found["truth"] - least) / (
            best_within(world, costs, budget, radius) - least
        )
    if run.kind in ("near", "poor"):
        kept = np.eye(means.shape[1])[old]
        found["reported"] = document["gains"][-1]
        found["truth"] = true_gain(world, chances - kept, shift, radius)
    if run.kind == "poor":
        rival = chances_of(dropel.learn(log, **free).policy, world, contexts)
        found["free"] = true_gain(world, rival - kept, shift, radius)
    return found


def runs_of(study, has_data, first_seed):
    """Without end, in an order that keeps any first part of them balanced."""
    real = [*TABLES, *["dosing"] * has_data]
    for at in range(10**6):
        seed, kind = first_seed + at, CLASSES[at % 3]
        source = real[at // 2 % len(real)] if at % 2 else "world"
        if study == "values":
            rows = (1000, 3000, 1000, 2000, 1000, 10_000, 1000)[at % 7]
            yield Run(source, seed, 100_000 if at % 25 == 24 else rows, kind)
        elif study == "baselines":
            shift = ("none", "contexts", "joint", "none", "rewards")[at % 5]
            rows, baseline = (20_000, "poor") if at % 7 == 3 else (1000, "near")
            yield Run(source, seed, rows, kind, baseline, shift)
        else:
            # Only a network can express the linear program's policy in every world.
            rows, kind = (30_000, "mlp") if at % 5 in (0, 3) else (1000, kind)
            yield Run(source, seed, rows, kind, "budget")


def tally(marks):
    return f"{int(np.sum(marks))} of {len(marks)}"


def covered(frame, prefix=""):
    """A run that gives no interval counts as a miss."""
    low, high = (frame[f"{prefix}reported.ci_{end}"].astype(float) for end in ("low", "high"))
    return tally(frame[f"{prefix}truth"].between(low - 1e-9, high + 1e-9))


def value_rows(frame):
    origin = np.where(frame.source == "world", "random worlds", "real tables")
    size = pd.cut(frame.rows, [0, 1000, 20_000, np.inf], labels=["1,000", "to 10,000", "100,000"])
    parts = [*frame.groupby("policy_class"), *frame.groupby(origin)]
    parts += [(f"{name} rows", part) for name, part in frame.groupby(size, observed=True)]
    for name, part in [*parts, ("all", frame)]:
        yield {
            "Runs": name,
            "Held the truth": covered(part),
            "With no shift": covered(part, "mean."),
        }


def baseline_rows(frame):
    for (kind, rows), part in frame.groupby(["kind", "rows"]):
        shares = (part.truth / part.free)[part.free > 0] if kind == "poor" else []
        yield {
            "Baseline": {"near": "nearly the best", "poor": "the worst action"}[kind],
            "Rows": f"{rows:,}",
            "Changed": tally(part["learning.departure.adopted"]),
            "Truly worse": tally(part.truth < -1e-9),
            "Held the true gain": covered(part),
            "Of the free learner's gain: median": f"{np.median(shares):.0%}" if len(shares) else "",
            "90% or more": tally(shares >= 0.9) if len(shares) else "",
        }


def budget_rows(frame):
    for rows, part in frame.groupby("rows"):
        yield {
            "Rows": f"{rows:,}",
            "Spend over budget: median": f"{part.spent.median():.3f}",
            "Most": f"{part.spent.max():.3f}",
            "Of the best gain: median": f"{part.share.median():.0%}",
            "90% or more": tally(part.share >= 0.9),
            "Held the truth": covered(part),
        }


STUDIES = {"values": value_rows, "baselines": baseline_rows, "budgets": budget_rows}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--data", help="the folder that holds dosing.csv")
    parser.add_argument("--runs", type=int, default=90)
    parser.add_argument("--store", type=Path, default=Path("out/learning"), help="finished runs")
    parser.add_argument("--seed", type=int, default=9000, help="that of the first run")
    given = parser.parse_args()
    given.store.mkdir(parents=True, exist_ok=True)
    records = []
    for run in islice(runs_of(given.study, bool(given.data), given.seed), given.runs):
        if not (path := given.store / f"{run.name}.json").exists():
            path.write_text(json.dumps(vars(run) | trial(run, given.data)))
        records.append(json.loads(path.read_text()))
    rows = list(STUDIES[given.study](pd.json_normalize(records)))
    pages.show(f"learned {given.study}", rows, "evidence.md")


if __name__ == "__main__":
    main()
