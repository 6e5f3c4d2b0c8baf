import numpy as np
import pytest

from dropel.runner import run_job
from dropel.settings.evaluate import EvaluateSettings


@pytest.fixture
def log(tmp_path):
    """400 rows in which action b earns about 2, and action a about 1."""
    rng = np.random.default_rng(0)
    x, action = rng.normal(size=400), rng.integers(2, size=400)
    reward = 1 + action + rng.uniform(-0.5, 0.5, size=400)
    lines = [f"{v:.4f},{'ab'[a]},{r:.4f}\n" for v, a, r in zip(x, action, reward, strict=True)]
    path = tmp_path / "log.csv"
    path.write_text("x,arm,outcome\n" + "".join(lines))
    return path


@pytest.fixture
def options(log):
    return {
        "log": log,
        "action": "arm",
        "reward": "outcome",
        "features": "x",
        "policies": {"new": "always:b", "old": "always:a"},
        "baseline": "old",
        "delta": [0, 0.05],
        "folds": 2,
    }


@pytest.fixture
def run(options):
    """Evaluates the log with some settings changed, and gives the runner's Outcome."""

    def evaluate(progress=None, **changes):
        return run_job("evaluate", EvaluateSettings.parse(options | changes), progress)

    return evaluate


@pytest.fixture
def job_file(options, tmp_path):
    def write(**changes):
        import yaml

        path = tmp_path / "job.yaml"
        path.write_text(yaml.safe_dump(EvaluateSettings.parse(options | changes).describe()))
        return str(path)

    return write
