"""Small logs, and a short way to evaluate them."""

from functools import cache

import numpy as np

import dropel
from dropel.jobs.simulation.scenarios import SCENARIOS


@cache
def _sample(rows, seed, scenario):
    return SCENARIOS[scenario].sample(rows, seed).to_pandas()


def simulated(rows=2000, seed=0, scenario="paper"):
    return _sample(rows, seed, scenario).copy()


def evaluate(log, **options):
    defaults = {"action": "action", "features": "x1,x2", "delta": [0, 0.1], "backend": "serial"}
    defaults |= {"policies": {"target": "probs:pi_"}}
    if "cost" not in options:
        defaults["reward"] = "reward"
    return dropel.evaluate(log, **defaults | options).to_dict()


def column(result, key="value", table="estimates"):
    return np.array([entry[key] for entry in result[table]])


def warned(result, code):
    """The messages of the warnings with this code, joined."""
    return " ".join(one["message"] for one in result["warnings"] if one["code"] == code)


def target(log):
    return log.filter(like="pi_").to_numpy()


def weights(log):
    return target(log)[np.arange(len(log)), log.action] / log.propensity.to_numpy()
