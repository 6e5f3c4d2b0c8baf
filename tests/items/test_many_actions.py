"""Thousands of actions with no features: the work is counted, not timed."""

import numpy as np
import pandas as pd
from evaluation.logs import evaluate, warned

import dropel
from dropel_tasks.models import logit
from dropel_tasks.models.trees import Trees


def test_trees_are_not_walked_for_each_of_very_many_actions(monkeypatch):
    rows, actions, rng = 4000, 600, np.random.default_rng(0)
    x, action = rng.uniform(-1, 1, (2, rows)), rng.permutation(rows) % actions
    means = 3 * np.sin(12 * x[0] * x[1])  # a shape that only trees can follow
    reward = means + action / actions + rng.normal(0, 0.5, rows)
    walked, predict = [], Trees.predict

    def counting(trees, inputs):
        walked.append(len(inputs))
        return predict(trees, inputs)

    monkeypatch.setattr(Trees, "predict", counting)
    result = dropel.evaluate(
        pd.DataFrame({"x": x[0], "z": x[1], "action": action, "reward": reward}), action="action",
        reward="reward", features=["x", "z"], propensity=1 / actions, policies=["uniform"], delta=0,
        folds=2, backend="serial",
    )  # fmt: skip
    (estimate,) = result.to_dict()["estimates"]
    assert abs(estimate["value"] - 0.5) < 3 * estimate["std_error"]
    assert 0 < sum(walked) < 20 * rows


def test_no_logit_is_fitted_to_very_many_thin_actions_and_features_are_advised(monkeypatch):
    monkeypatch.setattr(logit, "_fit", None)  # calling it would raise
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"x": rng.normal(size=4000), "action": rng.integers(600, size=4000)})
    log["reward"] = log.x + log.action / 600 + rng.normal(size=4000)
    found = evaluate(log, features="x", policies=["uniform"], delta=0)
    (estimate,) = found["estimates"]
    assert abs(estimate["value"] - 0.5) < 3 * estimate["std_error"]
    assert "--action-features" in warned(found, "rare_action")
