"""Small randomised logs, and short ways to ask about them."""

import numpy as np
import pandas as pd

import dropel

COLUMNS = {"action": "a", "reward": "r", "backend": "serial"}


def trial(rows=600, **columns):
    """Action 1 is better where x1 is positive. Each of `columns` lists the values to draw from."""
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"x1": rng.normal(size=rows), "x2": rng.normal(size=rows)})
    for name, values in columns.items():
        log[name] = pd.Series(values).take(rng.integers(len(values), size=rows)).array
    log["a"] = rng.integers(2, size=rows)
    log["r"] = 1 + (2 * log.a - 1) * log.x1 + rng.normal(0, 0.3, rows)
    return log


def stored(log, form, folder):
    """The log in this form, and as pandas loads it from that."""
    if form == "frame":
        return log, log
    path = folder / f"log.{form}"
    getattr(log, f"to_{form}")(path, index=False)
    return path, getattr(pd, f"read_{form}")(path)


def evaluate(log, policies, **options):
    defaults = {"features": "x1,x2", "propensity": 0.5, "delta": 0, "estimator": "ips", "folds": 2}
    return dropel.evaluate(log, policies=policies, **COLUMNS | defaults | options).to_dict()


def values(result):
    return [entry["value"] for entry in result["estimates"]]


def codes(result):
    return {warning["code"] for warning in result["warnings"]}
