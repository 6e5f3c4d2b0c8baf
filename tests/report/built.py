"""Results of evaluate that are built from given figures, with no fitting."""

import json
from pathlib import Path

from dropel.schema import read_result

STORED = json.loads((Path(__file__).parents[1] / "schema/v1/evaluate.json").read_text("utf-8"))
RADII = (0.0, 0.05)


def ends(value, reach=0.1):
    if value is None:
        return dict.fromkeys(("std_error", "ci_low", "ci_high"))
    return {"std_error": reach / 2, "ci_low": value - reach, "ci_high": value + reach}


def shift(kind="joint", reward_delta=0.0, confounding=1.0, target_rows=None):
    return dict(locals())


def reached(status, key="delta", at=None, low=None, high=None, policy="new"):
    pair = {"policy": policy, "baseline": "old"}
    return [pair | {key: at, "ci_low": low, "ci_high": high, "status": status}]


def segment(level, gain, policy="new", delta=0.0, column="plan"):
    found = {"column": column, "level": level, "share": 0.25, "policy": policy, "delta": delta}
    interval = {f"gain_{key}": end for key, end in ends(gain).items() if key != "std_error"}
    return found | {"value": 1.5, **ends(1.5), "gain": gain, **interval}


def loser(group, policy="new"):
    found = {"policy": policy, "baseline": "old", "group": group, "share": 0.15, "gain": -0.4}
    return found | {"ci_low": -0.5, "ci_high": -0.3}


def bound(odds, lower, upper, policy="new", baseline="old"):
    found = {"policy": policy, "baseline": baseline, "odds": odds, "lower": lower, "upper": upper}
    return found | {"ci_low": lower - 0.1, "ci_high": upper + 0.1}


def built(gains=None, floors=(0.5, 0.3), sense="reward", same=(), **keys):
    """`gains` has each policy's gains over 'old', and `floors` its values minus those of 'old'."""
    gains = {"new": (0.5, 0.2)} if gains is None else gains
    estimates, comparisons, entries = [], [], []
    for policy in (*gains, "old"):
        for at, delta in enumerate(RADII):
            value = 2 - at + floors[at] * (policy != "old")
            about = {"policy": policy, "delta": delta}
            method = {"estimator": "ldr", "divergence": "kl", "dual": {}, "status": "ok"}
            estimates.append(about | method | {"value": value, **ends(value)})
            if policy == "old":
                continue
            about["baseline"], gain, reach = "old", gains[policy][at], 0.1 * (policy not in same)
            status = "same" if policy in same else "unsupported" if gain is None else "ok"
            comparisons.append(about | {"difference": floors[at], **ends(floors[at], reach)})
            entries.append(about | {"gain": gain, **ends(gain, reach), "status": status})
    empty = {key: [] for key in ("breakdowns", "crossings", "worst_cases", "warnings", "gates")}
    found = {"estimates": estimates, "comparisons": comparisons, "gains": entries}
    objective = {"objective": {"column": "spend", "sense": sense}}
    settings = {"settings": STORED["settings"] | {"estimator": "ldr"}}
    return read_result(STORED | empty | found | objective | settings | keys)
