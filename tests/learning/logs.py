"""A small world whose truth is plain: 'mail' adds x to the reward, and 'call' adds 0.5 + z."""

import numpy as np
import pandas as pd

import dropel

ACTIONS = ["call", "mail", "wait"]
JOB = {"action": "arm", "reward": "r", "features": "x,z,plan", "propensity": 1 / 3, "delta": 0.01}
JOB |= {"folds": 2, "restarts": 1, "candidates": "plug-in", "backend": "serial"}


def contexts(rows, seed=1):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(-1, 1, (2, rows))
    frame = pd.DataFrame({"x": x, "z": z, "plan": rng.choice(["basic", "plus"], rows)})
    frame["old"] = np.where(x > 0, "mail", "wait")
    for action in ACTIONS:
        frame[f"p_{action}"] = 0.1 + 0.7 * (frame.old == action)
    return frame.assign(c_call=2 + z, c_mail=1.0, c_wait=0.0)


def means(frame):
    return np.column_stack([0.5 + frame.z, frame.x, 0 * frame.x])


def make_log(rows=1500, seed=0, noise=0.3):
    rng, frame = np.random.default_rng(seed), contexts(rows, seed + 100)
    arm = rng.integers(3, size=rows)
    reward = means(frame)[np.arange(rows), arm] + noise * rng.normal(size=rows)
    return frame.assign(arm=np.array(ACTIONS)[arm], r=reward)


def learn(log, **options):
    return dropel.learn(log, **JOB | options)


def codes(result):
    return {warning["code"] for warning in result.to_dict()["warnings"]}
