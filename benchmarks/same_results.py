"""Whether a change to the code leaves the results of some forty small jobs as they were.

    python -m benchmarks.same_results record FOLDER    # before the change
    python -m benchmarks.same_results compare FOLDER   # after it

Numbers may differ by rounding. `compare` prints the largest differences, and exits 1 if there are
any. Words after FOLDER select the jobs whose names hold them.
"""

import argparse
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import dropel

ROWS, ITEMS = 1500, 12


def contexts(rng, rows, lean=0.0):
    numbers = {"x": rng.normal(lean, 1, rows), "z": rng.normal(size=rows)}
    return pd.DataFrame(numbers | {"plan": rng.choice(["free", "plus", "pro"], rows)})


def labelled_log():
    rng = np.random.default_rng(0)
    log = contexts(rng, ROWS)
    chances = softmax(np.outer(log.x, [0, 0.4, -0.3]) + np.array([0.4, 0, -0.4]), axis=1)
    action = (chances.cumsum(axis=1) > rng.random((ROWS, 1))).argmax(axis=1)
    mean = 0.5 * log.x + (action == 1) * (0.5 + 0.6 * log.z) - 0.2 * (action == 2)
    return log.assign(
        action=np.array(["wait", "call", "mail"])[action],
        chance=chances[np.arange(ROWS), action],
        reward=mean + rng.normal(size=ROWS),
        money=np.exp(0.5 * mean + rng.normal(size=ROWS)),
        click=1 * (rng.random(ROWS) < expit(mean - 2.5)),
        weight=rng.uniform(0.5, 2, ROWS),
        user=rng.integers(300, size=ROWS),
        site=rng.choice(list("abcde"), ROWS),
        can_wait=True,
        can_call=True,
        can_mail=(action == 2) | (rng.random(ROWS) < 0.7),
    )


def item_logs():
    """A long log; and the same decisions in one row each, with their table of items."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"item": [f"i{at}" for at in range(ITEMS)]})
    table["price"], table["style"] = rng.normal(size=(2, ITEMS))
    wide = contexts(rng, ROWS).assign(visit=range(ROWS), chance=1 / ITEMS)
    taken = table.iloc[rng.integers(ITEMS, size=ROWS)].reset_index(drop=True)
    sale = wide.x * taken.price + 0.5 * taken["style"] + rng.normal(0, 0.5, ROWS)
    wide = wide.assign(item=taken["item"], reward=sale)
    long = wide.rename(columns={"item": "taken"}).merge(table, how="cross")
    long["shown"] = 1 * (long.taken == long["item"])
    long = long[(long.shown == 1) | (rng.random(len(long)) < 0.5)].drop(columns="chance")
    return long.assign(reward=long.reward.where(long.shown == 1)), wide, table


def jobs():
    """By name: the function, its log and its options."""
    log, (long, wide, table) = labelled_log(), item_logs()
    target = contexts(np.random.default_rng(2), 800, 0.4)
    base = {"action": "action", "reward": "reward", "features": "x,z,plan", "folds": 2}
    pair = {"policies": {"new": "always:call", "old": "always:wait"}, "baseline": "old"}
    three = pair | {"policies": pair["policies"] | {"even": "uniform", "logged": "logged"}}
    costly, grouped = {"reward": None, "cost": "money"}, {"weight": "weight", "cluster": "user"}
    budget = {"action_costs": {"call": 2, "mail": 1}, "budget": 0.5}
    evaluations = {
        "plain": three,
        "curve": pair | {"delta": None, "threshold": 0.0, "propensity": "chance"},
        "simultaneous": three | {"simultaneous": True},
        "logger as baseline": three | {"baseline": "logged"},
        "money": pair | {"reward": "money"},
        "clicks": pair | {"reward": "click", "delta": [0, 0.01, 0.5]},
        "cost, weights, clusters": pair | costly | grouped | {"threshold": 2.0},
        "snips": pair | {"estimator": "snips", "propensity": "chance"},
        "ips": pair | {"estimator": "ips", "propensity": "chance"},
        "cdr, chi2": pair | {"estimator": "cdr", "divergence": "chi2"},
        "dm, cvar": pair | {"estimator": "dm", "divergence": "cvar"},
        "contexts": pair | {"shift": "contexts", "threshold": 0.2},
        "contexts and rewards": pair | {"shift": "contexts", "reward_delta": 0.02},
        "rewards": pair | {"shift": "rewards", "reward": "money"},
        "target": pair | {"target": target},
        "segments": pair | {"segments": "plan,z"},
        "segments, cost": pair | costly | grouped | {"segments": "plan", "shift": "contexts"},
        "confounding": pair | {"confounding": 1.5},
        "confounding, cost": pair | costly | {"confounding": 1.5, "delta": 0},
        "available": {"policies": ["uniform", "always:call"], "available": "can_"},
    }
    learnings = {
        "plain": {},
        "tree, baseline": {"policy_class": "tree", "baseline": "always:wait", "segments": "plan"},
        "contexts, baseline": {"shift": "contexts", "baseline": "logged"},
        "cost, clusters": costly | grouped,
        "budget": budget,
        "budget, baseline": budget | {"baseline": "always:wait", "shift": "contexts"},
        "target, no refit": {"target": target, "refit": False},
        "available": {"available": "can_", "min_probability": 0.05},
    }
    calibrations = {
        "sites": pair | {"by": "site"},
        "sites, cost": pair | costly | {"by": "site", "estimator": "snips"},
        "sites, target": pair | {"by": "site", "target": target},
        "target": {"target": target},
    }
    quick = {"delta": 0.05, "policy_class": "linear", "restarts": 1}
    for name, options in evaluations.items():
        yield f"evaluate {name}", dropel.evaluate, log, base | {"delta": [0, 0.05]} | options
    for name, options in learnings.items():
        yield f"learn {name}", dropel.learn, log, base | quick | options
    for name, options in calibrations.items():
        yield f"calibrate {name}", dropel.calibrate, log, base | options

    of_long = {"features": "x,z,price,style", "decision": "visit", "chosen": "shown"}
    of_wide = {"features": "x,z", "action_features": table, "propensity": "chance"}
    rivals = {"policies": {"new": "uniform", "old": "logged"}, "baseline": "old", "delta": 0.05}
    ranking = {"delta": 0.05, "candidates": "plug-in"}
    for name, items, options in (("long", long, of_long), ("wide", wide, of_wide)):
        options = base | {"action": "item"} | options
        yield f"evaluate {name} items", dropel.evaluate, items, options | rivals
        yield f"learn {name} items", dropel.learn, items, options | ranking
    shrunk = {"policies": ["always:i1", "always:i2"], "shrink_weights": True, "delta": [0, 0.05]}
    yield "evaluate shrunk items", dropel.evaluate, wide, options | shrunk
    improved = {"baseline": "always:i1", "action_costs": {"i2": 1, "i3": 2}, "budget": 0.1}
    yield "learn items, baseline, budget", dropel.learn, wide, options | ranking | improved


def leaves(value, path=""):
    """Each number or text in a result, by its path."""
    if isinstance(value, dict | list):
        parts = value.items() if isinstance(value, dict) else enumerate(value)
        return {
            place: leaf
            for key, part in parts
            for place, leaf in leaves(part, f"{path}/{key}").items()
        }
    return {path: value}


def differences(before, after):
    """Paths with their relative change, the largest first."""
    changes = []
    for path in before.keys() | after.keys():
        old, new = before.get(path, "absent"), after.get(path, "absent")
        if isinstance(old, float) and isinstance(new, float):
            if not math.isclose(old, new, rel_tol=1e-6, abs_tol=1e-9):
                changes.append((abs(new - old) / max(abs(old), abs(new)), path, old, new))
        elif old != new:
            changes.append((math.inf, path, old, new))
    return sorted(changes, key=lambda change: (-change[0], change[1]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=("record", "compare"))
    parser.add_argument("folder", type=Path)
    parser.add_argument("words", nargs="*", default=[""])
    given, is_changed = parser.parse_args(), False
    given.folder.mkdir(parents=True, exist_ok=True)
    for name, job, log, options in jobs():
        if not any(word in name for word in given.words):
            continue
        result, path = job(log, **options, backend="serial"), given.folder / f"{name}.json"
        document = {key: part for key, part in result.to_dict().items() if key != "settings"}
        document["summary"] = repr(result)
        if given.task == "record":
            path.write_text(json.dumps(document))
            continue
        changes = differences(leaves(json.loads(path.read_text())), leaves(document))
        print(f"{name}: {len(changes) or 'no'} differences", flush=True)
        for _, place, old, new in changes[:5]:
            print(f"  {place}: {old!r:.100} -> {new!r:.100}")
        is_changed |= bool(changes)
    raise SystemExit(is_changed)


if __name__ == "__main__":
    main()
