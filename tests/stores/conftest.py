import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x, action = rng.normal(size=600).round(4), rng.integers(2, size=600)
    reward = (1 + action + rng.uniform(-0.5, 0.5, size=600)).round(4)
    site = rng.choice(["north", "south"], size=600)
    return pd.DataFrame({"x": x, "arm": np.array(["a", "b"])[action], "r": reward, "site": site})


@pytest.fixture
def columns():
    return {"action": "arm", "reward": "r", "features": "x", "backend": "serial"}


@pytest.fixture
def job(columns, frame, store):
    """The options of a quick evaluation, whose log is in the store."""
    store.put("log.csv", frame.to_csv(index=False).encode())
    quick = {"estimator": "snips", "propensity": 0.5, "delta": 0.05}
    return columns | quick | {"log": store.uri("log.csv"), "policies": {"new": "always:b"}}
