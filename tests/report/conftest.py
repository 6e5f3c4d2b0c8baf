"""Real results of small runs, with labels that a page might mistake for markup."""

import numpy as np
import pandas as pd
import pytest

import dropel

MARKUP = "<script>alert(1)</script>"
ACTIONS = [MARKUP, "$x$", '"><img src=x>', "{{ 7*7 }}"]
REWARD, FEATURE = "<b>$gain_{$", "</style><i>"
COLUMNS = {"action": "arm", "features": [FEATURE], "propensity": 0.25, "folds": 2}


@pytest.fixture(scope="session")
def log():
    """The first action earns the most, and the last the least."""
    random = np.random.default_rng(0)
    arm, x = random.integers(4, size=1600), random.normal(size=1600)
    site = np.where(x + random.normal(size=1600) > 1, MARKUP, random.choice(["n", "s"], 1600))
    reward = x - arm + random.normal(size=1600)
    return pd.DataFrame({FEATURE: x, "arm": np.take(ACTIONS, arm), REWARD: reward, "site": site})


@pytest.fixture(scope="session")
def evaluate(log):
    def run(**options):
        objective = {} if "cost" in options else {"reward": REWARD}
        defaults = {"backend": "serial", "estimator": "snips", **COLUMNS, **objective}
        return dropel.evaluate(options.pop("log", log), **defaults | options)

    return run


@pytest.fixture(scope="session")
def results(log, evaluate, tmp_path_factory):
    fitting = {"reward": REWARD, "backend": "serial", **COLUMNS}
    each = {action: f"always:{action}" for action in ACTIONS}
    twenty = {f"policy_with_a_long_unbroken_name_{n}": each[ACTIONS[n % 4]] for n in range(15)}
    twenty |= {**each, "absent": "always:<u>"}
    runs = tmp_path_factory.mktemp("runs")
    log.to_csv(runs / "log.csv", index=False)
    stored = {"log": runs / "log.csv", "runs": runs / "runs", "policies": each, "delta": 0.1}
    for day, bound in ((1, -9), (2, 9)):
        evaluate(**stored, as_of=f"2026-01-0{day}", gates=[f"$x$ > {bound}"])
    return {
        "one": evaluate(policies={MARKUP: each[MARKUP]}, threshold=-0.5, estimator="ldr"),
        "twenty": evaluate(policies=twenty, baseline="$x$", delta=[0, 0.0001, 0.1, 9]),
        "learn": dropel.learn(log, **fitting, delta=0.1, policy_class="tree", estimator="snips"),
        "calibrate": dropel.calibrate(log, **fitting, by="site", backtest=True),
        "history": dropel.history(runs / "runs"),
    }
