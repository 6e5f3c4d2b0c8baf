"""learn, apply and evaluate in a row, as a user runs them."""

import json

import numpy as np
import pandas as pd
import pytest

import dropel
from dropel.backends import open_backend

pytestmark = pytest.mark.slow

LOGS = {
    "email.csv": {
        "action": "treatment",
        "reward": "visit",
        "features": "recency,mens,womens,channel",
        "delta": 0.01,
    },
    "stroke.csv": {
        "action": "arm",
        "reward": "outcome",
        "features": "age,sex,conscious",
        "delta": 0.05,
    },
}
BEST_ARM = {"email.csv": 0.13036, "stroke.csv": 2.03722}  # plain within-arm robust values
CLASSES = ("mlp", "linear", "tree")


@pytest.fixture(scope="module")
def ray():
    """One instance for all the jobs here."""
    with open_backend("ray", workers=2) as backend:
        backend.get(backend.submit("start", int))
        yield "ray"


def in_a_row(log, folder, policy_class, backend, **options):
    options |= {"backend": backend, "folds": 2}
    quick = {"restarts": 1, "candidates": "plug-in,cdr"}
    learned = dropel.learn(log, **options, **quick, policy_class=policy_class, out=folder)
    dropel.apply(folder / "policy.json", log, out=folder / "actions.csv", backend=backend)
    again = dropel.evaluate(log, **options, policies={"saved": f"file:{folder}/policy.json"})
    estimates = [result.to_dict()["estimates"][0] for result in (learned, again)]
    return learned.policy, pd.read_csv(folder / "actions.csv"), *estimates


@pytest.mark.parametrize("policy_class", CLASSES)
@pytest.mark.parametrize("name", LOGS)
def test_trials_on_ray(name, policy_class, shared, ray, tmp_path):
    log = shared / "data" / name
    policy, actions, held_out, again = in_a_row(log, tmp_path, policy_class, ray, **LOGS[name])
    assert actions.action.tolist() == policy.predict(pd.read_csv(log)).tolist()
    # Neither trial shows much to gain over its best arm. On the rows that it learned from, a
    # policy may look better than it is, so that value is bounded only from below.
    assert abs(held_out["value"] - BEST_ARM[name]) < 3 * held_out["std_error"]
    assert again["value"] > BEST_ARM[name] - 3 * again["std_error"]


def digits_log(rows):
    """Random guesses at some digits, rewarded when right; and the other digits, labelled."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    frame, order = pd.DataFrame(images).add_prefix("pixel"), rng.permutation(len(labels))
    shown, guess = rng.choice(order[:1400], rows), rng.integers(0, 10, rows)
    log = frame.iloc[shown].assign(guess=guess, right=(guess == labels[shown]) * 1, image=shown)
    return log, frame.iloc[order[1400:]], labels[order[1400:]]


@pytest.mark.parametrize(("policy_class", "least"), [("mlp", 0.8), ("linear", 0.8), ("tree", 0.25)])
def test_digits_whose_true_value_is_known(policy_class, least, tmp_path):
    log, unseen, labels = digits_log(3000)
    options = {"action": "guess", "reward": "right", "features": "pixel*", "cluster": "image"}
    policy, _, held_out, _ = in_a_row(
        log, tmp_path, policy_class, "serial", **options, propensity=0.1, delta=0.05
    )
    right = policy.predict(unseen) == labels
    assert right.mean() > least
    truth = dropel.robust_value(right * 1.0, delta=0.05)
    noise = np.hypot(held_out["std_error"], right.std() / len(right) ** 0.5)
    assert abs(held_out["value"] - truth) < 3 * noise


def test_ray_learns_the_same_policy_as_one_process(ray, tmp_path):
    dropel.simulate("rare-losses", rows=1500, out=tmp_path / "log.csv")
    options = {"action": "action", "reward": "reward", "features": "x*,history", "delta": 0.05}
    options |= {"folds": 2, "restarts": 2}
    for backend in (ray, "serial"):
        dropel.learn(tmp_path / "log.csv", **options, backend=backend, out=tmp_path / backend)
    for name in ("policy.json", "result.json"):
        first, second = (json.loads((tmp_path / b / name).read_text()) for b in (ray, "serial"))
        assert first == second
