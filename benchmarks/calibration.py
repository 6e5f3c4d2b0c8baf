"""How well `calibrate` recovers shifts whose KL is known.

    python -m benchmarks.calibration [--rows 20000] [--seeds 5]

The two sides always have different logging policies, which must not count as a shift.
"""

import argparse
import math
from statistics import NormalDist

import numpy as np
import pyarrow as pa
from scipy.optimize import brentq

import dropel
from benchmarks import pages

COLUMNS = {"action": "action", "reward": "reward", "features": "x*"}
KINDS = {  # how the KL is divided: what moves in the contexts, and in the rewards
    "context mean": ("mean", None),
    "context spread": ("spread", None),
    "reward mean": (None, "mean"),
    "reward spread": (None, "spread"),
    "reward in a corner": (None, "corner"),
    "both": ("mean", "mean"),
}
CORNER = 0.5  # x2 and x3 are both above this


def wider(kl):
    """The standard deviation at which a normal is this far from the standard one."""
    return brentq(lambda sd: (sd**2 - 1) / 2 - math.log(sd) - kl, 1, 100)


def side(name, rows, rng, kind=None, kl=0.0):
    """Nonlinear rewards, whose noise is small beside what the contexts explain."""
    in_contexts, in_rewards = KINDS.get(kind, (None, None))
    each = kl / 2 if in_contexts and in_rewards else kl
    x, noise = rng.standard_normal((rows, 5)), rng.standard_normal(rows)
    if in_contexts == "mean":
        x[:, :2] += math.sqrt(each)
    elif in_contexts == "spread":
        x[:, :2] *= wider(each / 2)
    if in_rewards == "mean":
        noise -= math.sqrt(2 * each)
    elif in_rewards == "spread":
        noise *= wider(each)
    elif in_rewards == "corner":
        share = NormalDist().cdf(-CORNER) ** 2
        noise -= math.sqrt(2 * each / share) * (x[:, 2:4].min(axis=1) > CORNER)
    odds = np.exp(np.column_stack([x[:, 0], -x[:, 1], np.full(rows, 1.5 * (name == "new"))]))
    below = (odds / odds.sum(axis=1, keepdims=True)).cumsum(axis=1)[:, :-1]
    action = (rng.random((rows, 1)) > below).sum(axis=1)
    mean = np.sin(2 * x[:, 0]) + x[:, 1] * (action - 1) + x[:, 2] * x[:, 3] / 2 + action
    features = {f"x{at}": np.ascontiguousarray(column) for at, column in enumerate(x.T)}
    reward = mean + (0.3 + 0.2 * action) * noise
    return pa.table({"site": [name] * rows, **features, "action": action, "reward": reward})


def measured(kind, kl, rows, seed, **options):
    """The entry of the side 'new' against the side 'base', which sorts before it."""
    rng = np.random.default_rng([seed, round(1000 * kl), *str(kind).encode()])
    log = pa.concat_tables([side("base", rows, rng), side("new", rows, rng, kind, kl)])
    result = dropel.calibrate(log, **COLUMNS, by="site", period="each", backend="serial", **options)
    return result.to_dict()["shifts"][0]


def row(kind, kl, rows, seeds):
    entries = [measured(kind, kl, rows, seed) for seed in range(seeds)]
    found = np.array([entry["delta"] for entry in entries])
    close = np.count_nonzero(np.abs(found - kl) <= (0.2 * kl or 0.005))
    covered = sum(entry["ci_low"] <= kl <= entry["ci_high"] for entry in entries)
    return {
        "Shift": kind,
        "True KL": f"{kl:g}",
        "Mean estimate": f"{found.mean():.4f}",
        "Range": f"{found.min():.4f} to {found.max():.4f}",
        "Close": close,
        "Covered": covered,
        "Called a lower bound": sum(entry["lower_bound"] for entry in entries),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000, help="on each side")
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    cases = [("none", 0.0), *((kind, kl) for kind in KINDS for kl in (0.02, 0.1, 0.5))]
    rows = [row(kind, kl, given.rows, given.seeds) for kind, kl in cases]
    pages.show("shifts", rows, "choosing-delta.md" if given == parser.parse_args([]) else None)


if __name__ == "__main__":
    main()
