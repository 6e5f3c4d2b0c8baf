"""Algorithm 1 of the paper, written plainly: sequential, on all rows, with all cores.

It shares no code with the package, so it serves as a check as well as the speed baseline.
"""

import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy.optimize import brentq, minimize_scalar

BOOSTING = {"n_estimators": 100, "max_depth": 3, "verbose": -1}


def snips_alpha(reward, weight, delta):
    def negated(alpha):
        return alpha * np.log(np.average(np.exp(-reward / alpha), weights=weight)) + alpha * delta

    return minimize_scalar(negated, bounds=(0.05, 50), method="bounded").x


def evaluate(features, action, reward, target, delta, known=None, folds=5, cores=-1):
    """The KL-robust value and its standard error.

    Actions count from 0, `target` is (rows, actions), and `known` holds logged propensities.
    """
    rows, actions = target.shape
    row, fold = np.arange(rows), np.random.default_rng(0).permutation(rows) % folds

    def propensity(train, test):
        if known is not None:
            return known[test]
        model = LGBMClassifier(**BOOSTING, n_jobs=cores).fit(features[train], action[train])
        return model.predict_proba(features[test])[np.arange(len(test)), action[test]]

    weight, fitted = np.empty(rows), np.empty((2, rows, actions))
    for k in range(folds):
        train, test = row[fold != k], row[fold == k]
        weight[test] = target[test, action[test]] / propensity(train, test)
        first, second = train[0::2], train[1::2]
        inner = np.empty(len(first))
        for j in range(folds):
            inside = np.arange(len(first)) % folds == j
            inner[inside] = propensity(first[~inside], first[inside])
        start = snips_alpha(reward[first], target[first, action[first]] / inner, delta)
        for j in (0, 1):
            goal = reward[second] ** j * np.exp(-reward[second] / start)
            model = LGBMRegressor(**BOOSTING, n_jobs=cores)
            model.fit(np.column_stack([features[second], np.eye(actions)[action[second]]]), goal)
            for one in range(actions):
                marks = np.tile(np.eye(actions)[one], (len(test), 1))
                fitted[j, test, one] = model.predict(np.column_stack([features[test], marks]))
    weight /= weight.mean()

    def scores(j, alpha):
        missed = reward**j * np.exp(-reward / alpha) - fitted[j, row, action]
        return (target * fitted[j]).sum(axis=1) + weight * missed

    def moment(alpha):
        w0, w1 = scores(0, alpha).mean(), scores(1, alpha).mean()
        return -delta - np.log(w0) - w1 / (alpha * w0)

    alpha = brentq(moment, start / 2, start * 2)
    final = scores(0, alpha)
    value = -alpha * np.log(final.mean()) - alpha * delta
    return value, alpha * final.std() / final.mean() / rows**0.5


def arrays(table, features):
    """What `evaluate` takes, from a simulated log whose features are numbers or text."""
    frame = table.to_pandas()
    labels = [name.removeprefix("pi_") for name in frame if name.startswith("pi_")]
    inputs = [
        frame[name] if frame[name].dtype.kind == "f" else frame[name].factorize()[0]
        for name in features
    ]
    return (
        np.column_stack(inputs),
        frame["action"].astype(str).map({label: at for at, label in enumerate(labels)}).to_numpy(),
        frame["reward"].to_numpy(),
        frame[[f"pi_{label}" for label in labels]].to_numpy(),
    )
