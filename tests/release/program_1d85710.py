"""A program written against commit 1d85710, using every argument of every job. Do not update it.

It works in the current folder, and uses only what that release made public.
"""

import random
from pathlib import Path

import pandas as pd

RULES = """
from sklearn.linear_model import LinearRegression, LogisticRegression
chances, rewards = LogisticRegression(max_iter=1000), LinearRegression()
def by_age(rows): return ["call" if age > 50 else "mail" for age in rows["age"]]
"""

TEXT = {"format": "csv", "encoding": "cp1250", "delimiter": ";", "decimal": ","}
TEXT |= {"date_order": "dmy", "header_line": 2, "missing_values": ["?"]}
BACKEND = {"backend": "serial", "workers": 1, "events": "events.jsonl"}
PLAIN = {"log": "log.csv", "action": "arm", "reward": "gain", "features": ["age", "plan"]}
PLAIN |= {"propensity": "chance"}
FULL = PLAIN | TEXT | BACKEND | {"log": "log.txt"}
FULL |= {"features": ["age", "plan", "zip", "spend", "joined"]}
FULL |= {"categorical": ["zip"], "weight": "w", "cluster": "user", "policy_columns": ["age"]}
FULL |= {"where": "age >= 21", "drop_bad_rows": True, "prometheus": "job.prom"}
FULL |= {"time_column": "day", "window": "4w", "as_of": "2024-03-01"}
SHEET = {"log": "log.xlsx", "sheet": "rows", "action": "arm", "cost": "gain", "features": ["age"]}
FITTING = {"confidence": 0.9, "seed": 1, "folds": 2, "repeats": 1, "clip": 0.01}
FITTING |= {"self_normalize": False, "localizations": 1, "divergence": "chi2", "runs": "runs"}
OWN_MODELS = {"propensity_model": "python:release_rules:chances", "folds": 2}
OWN_MODELS |= {"outcome_model": "python:release_rules:rewards", "continuum": "neighbors"}
POLICIES = {"a": "always:call", "u": "uniform", "old": "logged", "col": "action:next"}
POLICIES |= {"p": "probs:p_", "f": "file:stored/tree.json", "py": "python:release_rules:by_age"}
CALIBRATION = {"delta_from": "stored/calibration"}

# fmt: off
CALLS = {
    "evaluate everything": FULL | FITTING | {
        "policies": POLICIES, "delta": [0, 0.1], "baseline": "old", "threshold": 0.5,
        "simultaneous": True, "worst_case_weights": "csv", "gates": ["old > -5 at 0.1"],
    },
    "evaluate costs": SHEET | OWN_MODELS | CALIBRATION | {
        "policies": {"a": "always:call"}, "estimator": "cdr",
    },
    "evaluate weighted": PLAIN | {
        "policies": {"a": "always:call"}, "delta": [0, 0.1], "estimator": "snips", "fresh": True,
    },
    "learn everything": FULL | FITTING | {
        "delta": 0.1, "policy_class": "tree", "depth": 1, "policy_features": ["age", "plan"],
        "allowed_actions": ["call", "mail"], "min_probability": 0.05, "restarts": 1,
        "candidates": ["cdr", "constant"], "refit": False, "gates": ["learned > -5"],
    },
    "learn costs": SHEET | OWN_MODELS | CALIBRATION | {
        "policy_class": "linear", "estimator": "dm", "restarts": 1, "refit": False,
    },
    "calibrate everything": FULL | FITTING | {
        "by": "day", "period": "week", "min_rows": 50, "cover": 0.9, "backtest": True,
        "policies": {"a": "always:call"}, "estimator": "snips",
    },
    "calibrate costs": SHEET | OWN_MODELS | {"target": "log.csv"},
    "check everything": FULL | {"policies": POLICIES, "fresh": True},
    "check costs": SHEET,
    "apply everything": TEXT | BACKEND | {
        "policy": "stored/mlp.json", "contexts": "log.txt", "out": "actions.csv", "keep": ["user"],
        "seed": 1,
    },
    "apply sheet": {
        "policy": "stored/tree.json", "contexts": "log.xlsx", "sheet": "rows", "out": "a.parquet",
    },
    "simulate everything": BACKEND | {
        "scenario": "rare-clicks", "rows": 60, "out": "simulated", "seed": 1, "delta": [0.001],
        "divergence": "kl", "file_format": "jsonl", "environments": 2, "days": 2,
        "start": "2024-01-01", "drop_day": 2, "drop": 0.01,
    },
    "history everything": {"runs": "stored/runs", "policy": "a", "delta": [0.1]},
}
# fmt: on
LEARNING = PLAIN | {"folds": 2, "backend": "serial", "delta": 0.1, "restarts": 1}
LEARNING |= {"features": "age,plan,zip,spend", "categorical": "zip"}
LEARNED = {
    "mlp": {"policy_class": "mlp", "candidates": "plug-in", "min_probability": 0.05},
    "linear": {"policy_class": "linear", "candidates": "cdr", "allowed_actions": "call,wait"},
    "tree": {"policy_class": "tree", "candidates": "plug-in", "policy_features": "age,plan"},
    "constant": {"candidates": "constant"},
}
DAILY = CALLS["evaluate weighted"] | {"gates": "a > 0"}
CALIBRATED = PLAIN | {"folds": 2, "backend": "serial", "by": "site"}


def write_logs():
    draw, rows = random.Random(0).random, []
    for row in range(600):
        age, plan = 20 + int(60 * draw()), ["basic", "plus", "žlutý"][int(3 * draw())]
        arm = ["call", "mail", "wait"][int(3 * draw())]
        best = "call" if age > 55 else "mail" if plan == "plus" else "wait"
        spend, site = None if draw() < 0.1 else round(90 * draw(), 2), row % 2
        gain = round((arm == best) + draw() + 0.4 * site, 3)
        day = pd.Timestamp(2024, 2, 5 + row % 21)
        rows.append((age, plan, row % 4, spend, arm, gain, best, site, day, row // 2, 1 + row % 3))
    columns = "age", "plan", "zip", "spend", "arm", "gain", "next", "site", "day", "user", "w"
    log = pd.DataFrame(rows, columns=columns)
    log = log.assign(chance=0.3333, p_call=0.5, p_mail=0.25, p_wait=0.25)
    log.to_csv("log.csv", index=False)
    log.to_excel("log.xlsx", sheet_name="rows", index=False)
    log["joined"] = log["day"].dt.strftime("%d/%m/%Y")
    text = log.to_csv(index=False, sep=";", decimal=",", na_rep="?")
    Path("log.txt").write_text(f"Exported on Friday\n{text}", "cp1250")
    Path("release_rules.py").write_text(RULES)


def contexts():
    """With gaps, values far out of range, and a level that the log never had."""
    odd = {"age": [None, 1e6, -40, 30], "plan": ["plus", None, "basic", "new"], "zip": [9, 1, 2, 3]}
    return pd.concat([pd.read_csv("log.csv")[:40], pd.DataFrame(odd)], ignore_index=True)


def decisions(name, policy):
    return {
        **{part: getattr(policy, part) for part in ("actions", "features", "rules")},
        "chosen": policy.predict(contexts=contexts(), available=None).tolist(),
        "chances": policy.predict_proba(contexts()).tolist(),
    }
