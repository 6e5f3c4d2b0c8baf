"""Logs of 300 items: python -m benchmarks.items learn|evaluate [--logs N] [--obp PYTHON]

`--obp` is the Python of an environment that holds obp and lightgbm.
"""

import argparse
import json
import subprocess
import tempfile
from collections import defaultdict
from contextlib import nullcontext
from pathlib import Path

import lightgbm
import numpy as np

import dropel
from benchmarks import pages
from benchmarks.item_worlds import FEATURES, HELD_OUT, TUNED_ON, contexts, named, world

ROWS, FIRST_SEED, GREEDY, SCENARIOS = 30_000, 9500, 4, ("items", "item-clicks")


def options(**more):
    columns = {"action": "action", "reward": "reward", "propensity": "propensity"}
    return columns | {"features": FEATURES, "backend": "serial", "delta": 0} | more


def matrix(log):
    return np.column_stack([log[name] for name in FEATURES])


def by_lightgbm(own, log, x):
    """Predictions (rows, items), with its default settings, but smaller trees for clicks."""
    inputs = np.c_[matrix(log), own.traits[log["action"].to_numpy()]]
    settings = {"verbosity": -1, "num_threads": 1}
    settings |= {"objective": "binary", "num_leaves": 8} if own.noise is None else {}
    model = lightgbm.train(settings, lightgbm.Dataset(inputs, log["reward"].to_numpy()))
    pairs = np.c_[np.repeat(x, len(own.traits), axis=0), np.tile(own.traits, (len(x), 1))]
    return model.predict(pairs, num_threads=1).reshape(len(x), -1)


def learning(name, logs):
    shares, covered = defaultdict(list), 0
    for seed in range(FIRST_SEED, FIRST_SEED + logs):
        own, x = world(name, seed), contexts(2000, seed + 10_000)
        log, means = own.log(ROWS, seed), own.means(x)
        least, most = means.mean(axis=0).max(), means.max(axis=1).mean()
        result = dropel.learn(log, **options(action_features=own.items))
        picks = {
            "dropel": result.policy.predict(named(x)),
            "Plain LightGBM": by_lightgbm(own, log, x).argmax(axis=1),
        }
        values = {title: means[np.arange(len(x)), one].mean() for title, one in picks.items()}
        for title, value in values.items():
            shares[title].append((value - least) / (most - least))
        found = result.to_dict()["estimates"][0]
        covered += found["ci_low"] <= values["dropel"] <= found["ci_high"]
    row = {title: f"{np.mean(one):.0%} (least {min(one):.0%})" for title, one in shares.items()}
    print(row := {"World": name, "Logs": logs, **row, "Covered": covered}, flush=True)
    return row


def policies(own, x):
    """The world's target, less its faintest chances; and its first, second... favourite alone."""
    chances = own.target(x)
    kept, ranked = np.where(chances > 1e-3, chances, 0.0), np.argsort(-chances, axis=1)
    greedy = {f"greedy {rank}": ranked[:, rank] for rank in range(GREEDY)}
    return {"mixed": kept / kept.sum(axis=1, keepdims=True), **greedy}


def true_values(own):
    found = defaultdict(list)
    for x in (contexts(10_000, seed) for seed in range(20)):
        means = own.means(x)
        for name, one in policies(own, x).items():
            each = means[np.arange(len(x)), one] if one.ndim == 1 else (one * means).sum(axis=1)
            found[name].append(each.mean())
    return {name: np.mean(values) for name, values in found.items()}


def of_obp(process, own, log, given):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            file := f"{folder}/log.npz", context=matrix(log), items=own.traits,
            action=log["action"], reward=log["reward"], pscore=log["propensity"],
            **{f"policy_{name}": chances for name, chances in given.items()},
        )  # fmt: skip
        print(file, file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())


def evaluation(name, logs, obp):
    """The greedy policies agree with the log in different rows, so their errors differ."""
    own, errors, covered = world(name, FIRST_SEED), defaultdict(list), defaultdict(list)
    truth = true_values(own)
    for seed in range(FIRST_SEED, FIRST_SEED + logs):
        given = policies(own, matrix(log := own.log(ROWS, seed)))
        more = options(action_features=own.items, shrink_weights=True)
        result = dropel.evaluate(log, policies=given, **more).to_dict()
        found = of_obp(obp, own, log, given) if obp else defaultdict(dict)
        for one, told in zip(result["estimates"], result["diagnostics"]["policies"], strict=True):
            policy, kind = one["policy"], one["policy"].split()[0]
            whole = one["value"] - (told.get("shrinkage_pull") or 0.0)
            for title, value in {"dropel": whole, "Shrunk": one["value"], **found[policy]}.items():
                errors[kind, title].append(value - truth[policy])
            covered[kind].append(one["ci_low"] <= truth[policy] <= one["ci_high"])
    for kind, hits in covered.items():
        roots = {t: np.mean(np.square(e)) ** 0.5 for (k, t), e in errors.items() if k == kind}
        row = {"World": name, "Policies": kind, "Covered": f"{sum(hits)} of {len(hits)}"}
        print(row := row | {title: f"{root:.3g}" for title, root in roots.items()}, flush=True)
        yield row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("learn", "evaluate"))
    parser.add_argument("--logs", type=int, default=4, help="for each scenario")
    parser.add_argument("--other-logs", type=int, default=4, help="for each other world")
    parser.add_argument("--obp", metavar="PYTHON")
    given = parser.parse_args()
    if given.job == "learn":
        others = [f"{name}{kind}" for name in TUNED_ON | HELD_OUT for kind in ("", "-clicks")]
    else:
        others = ["waves", "niches-clicks"]
    logs = dict.fromkeys(SCENARIOS, given.logs) | dict.fromkeys(others, given.other_logs)
    if given.job == "learn":
        return pages.show("items learned", [learning(*one) for one in logs.items()], "evidence.md")
    command = [given.obp, "-I", Path(__file__).with_name("obp_rivals.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) if given.obp else nullcontext() as obp:
        rows = [row for one in logs.items() for row in evaluation(*one, obp)]
    return pages.show("items valued", rows, "evidence.md")


if __name__ == "__main__":
    main()
