import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from dropel.cli import invoke


@dataclass
class Ending:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def frame():
    """A randomised log in which 'b' adds 1 to the reward."""
    random = np.random.default_rng(0)
    arm, age = random.choice(["a", "b"], 400), random.normal(size=400)
    gain = (arm == "b") + 0.3 * age + random.normal(size=400) / 2
    return pd.DataFrame({"age": age.round(3), "arm": arm, "gain": gain.round(3)})


@pytest.fixture
def folder(tmp_path, monkeypatch, frame):
    """The working folder, which holds log.csv."""
    monkeypatch.chdir(tmp_path)
    frame.to_csv("log.csv", index=False)
    return tmp_path


@pytest.fixture
def cli(folder, capfd):
    def run(*arguments):
        code = invoke([str(argument) for argument in arguments])
        return Ending(code, *capfd.readouterr())

    return run
