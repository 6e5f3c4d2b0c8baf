"""Logs of 300 items: python -m benchmarks.items evaluate|learn [--logs N] [--obp PYTHON]

`--obp` is the Python of an environment that holds obp and lightgbm.
"""

import argparse
import json
import subprocess
import tempfile
from collections import defaultdict
from pathlib import Path

import lightgbm
import numpy as np

import dropel
from benchmarks import pages
from dropel.jobs.simulation import contexts
from dropel.jobs.simulation.scenarios import SCENARIOS

ROWS, FIRST_SEED, NAMES = 30_000, 5000, ("items", "item-clicks")


def options(scenario, **more):
    columns = {"action": "action", "reward": "reward", "propensity": "propensity"}
    return columns | {"features": scenario.features, "backend": "serial", "delta": 0} | more


def matrix(table, names):
    return np.column_stack([table[name] for name in names])


def policies(scenario, table):
    """The scenario's target, less its faintest chances; and its likeliest item alone."""
    chances = scenario.target(contexts.from_table(scenario.context, table))
    kept = np.where(chances > 1e-3, chances, 0.0)
    greedy = np.eye(chances.shape[1])[chances.argmax(axis=1)]
    return {"target": kept / kept.sum(axis=1, keepdims=True), "greedy": greedy}


def of_obp(python, scenario, table, given):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            file := f"{folder}/log.npz", context=matrix(table, scenario.features),
            action=table["action"], reward=table["reward"], pscore=table["propensity"],
            items=matrix(scenario.items, scenario.items.column_names[1:]),
            **{f"policy_{name}": chances for name, chances in given.items()},
        )  # fmt: skip
        command = [python, "-I", Path(__file__).with_name("obp_rivals.py")]
        return json.loads(subprocess.check_output(command, input=file, text=True))


def evaluation(name, logs, python):
    scenario, errors, covered = SCENARIOS[name], defaultdict(list), defaultdict(list)
    truth = {
        policy: scenario.true_value(0, policy=lambda t, own=policy: policies(scenario, t)[own])
        for policy in ("target", "greedy")
    }
    for seed in range(FIRST_SEED, FIRST_SEED + logs):
        table = scenario.sample(ROWS, seed).select([*scenario.features, *options(scenario)][:6])
        given = policies(scenario, table)
        for title, shrinks in (("dropel", False), ("shrunk", True)):
            more = {"action_features": scenario.items, "shrink_weights": shrinks}
            result = dropel.evaluate(table, policies=given, **options(scenario, **more))
            for one in result.to_dict()["estimates"]:
                true = truth[one["policy"]]
                errors[one["policy"], title].append(one["value"] - true)
                covered[one["policy"], title].append(one["ci_low"] <= true <= one["ci_high"])
        for policy, found in (of_obp(python, scenario, table, given) if python else {}).items():
            for title, value in found.items():
                errors[policy, title].append(value - truth[policy])
    for policy in truth:
        mse = {title: np.mean(np.square(e)) for (own, title), e in errors.items() if own == policy}
        row = {"Scenario": name, "Policy": policy, "Logs": logs}
        row |= {"Covered": f"{np.mean(covered[policy, 'dropel']):.0%}"}
        row |= {"Root MSE": f"{mse['dropel'] ** 0.5:.2g}"}
        yield row | {title: f"{mse[title] / mse['dropel']:.2f}" for title in list(mse)[1:]}


def by_lightgbm(scenario, table):
    """The item with the highest prediction, from context and item features."""
    items = matrix(scenario.items, scenario.items.column_names[1:])
    inputs = np.c_[matrix(table, scenario.features), items[table["action"].to_numpy()]]
    is_click = len(table["reward"].unique()) == 2
    settings = {"verbosity": -1, "num_threads": 1, "num_leaves": 8 if is_click else 31}
    settings["objective"] = "binary" if is_click else "l2"
    model = lightgbm.train(settings, lightgbm.Dataset(inputs, table["reward"].to_numpy()))

    def policy(rows):
        known = matrix(rows, scenario.features)
        pairs = np.c_[np.repeat(known, len(items), axis=0), np.tile(items, (len(known), 1))]
        scores = model.predict(pairs, num_threads=1).reshape(len(known), -1)
        return np.eye(len(items))[scores.argmax(axis=1)]

    return policy


def learning(name, logs):
    scenario, shares = SCENARIOS[name], defaultdict(list)
    least, most = scenario.best_constant_value(0), scenario.best_value(0)
    for seed in range(FIRST_SEED, FIRST_SEED + logs):
        table = scenario.sample(ROWS, seed)
        learned = dropel.learn(table, **options(scenario, action_features=scenario.items)).policy
        rivals = {"dropel": learned.predict_proba, "Plain LightGBM": by_lightgbm(scenario, table)}
        for title, policy in rivals.items():
            shares[title].append((scenario.true_value(0, policy=policy) - least) / (most - least))
    found = {title: f"{np.mean(one):.0%} (least {min(one):.0%})" for title, one in shares.items()}
    return {"Scenario": name, "Logs": logs} | found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("evaluate", "learn"))
    parser.add_argument("--logs", type=int, default=20)
    parser.add_argument("--obp", metavar="PYTHON")
    given = parser.parse_args()
    if given.job == "learn":
        pages.show("learning", [learning(name, given.logs) for name in NAMES], "items.md")
    else:
        rows = [row for name in NAMES for row in evaluation(name, given.logs, given.obp)]
        pages.show("obp" if given.obp else "coverage", rows, "items.md")


if __name__ == "__main__":
    main()
