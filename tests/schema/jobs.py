"""A small run of every job. The files in v1/ are what commit 1d85710 gave for these."""

from pathlib import Path

import dropel

LOG = {"action": "action", "reward": "reward", "features": "x1", "backend": "serial"}
FITS = {**LOG, "propensity": "propensity", "estimator": "snips", "folds": 2}
POLICIES = {"new": "probs:pi_", "old": "logged"}


def run_every_job():
    """The documents by name. This writes to the current folder."""
    results = {
        "simulate": dropel.simulate("paper", rows=900, environments=3, delta=0, out="log.csv")
    }
    results["evaluate"] = dropel.evaluate(
        "log.csv", **FITS, policies={**POLICIES, "absent": "always:9"}, baseline="old",
        delta=[0, 0.1, 50], threshold=0.1, gates="new beats old at 0.1", runs="runs",
    )  # fmt: skip
    results["learn"] = dropel.learn(
        "log.csv", **FITS, delta=0.1, policy_class="tree", out="learned"
    )
    results["apply"] = dropel.apply("learned/policy.json", "log.csv", out="actions.csv")
    results["calibrate"] = dropel.calibrate(
        "log.csv", **FITS, by="site", policies="probs:pi_", min_rows=50, runs="runs"
    )
    results["calibrate_target"] = dropel.calibrate("log.csv", **LOG, target="log.csv")
    results["history"] = dropel.history("runs", delta=0.1)
    results["check"] = dropel.check("log.csv", **LOG)
    Path("bad.csv").write_text("action,reward,x1\na,1,2\nb,,3\n")
    results["check_problems"] = dropel.check("bad.csv", **LOG)
    return {name: result.to_dict() for name, result in results.items()}
