"""Whatever ends the driver, nothing that it started is left."""

import os
import signal
import subprocess
import sys
import tempfile

import psutil
import pytest

UNGUARDED_SCRIPT = """
import sys, time
from pathlib import Path
from dropel.backends import open_backend

def hold(flag):
    flag.touch()
    time.sleep(3600)

with open_backend(sys.argv[1], workers=2) as backend:
    backend.get(backend.submit("hold", hold, Path(sys.argv[2])))
"""

AFTER_LIGHTGBM = """
import lightgbm, numpy as np
from dropel.backends import open_backend
from dropel_tasks import lean_lightgbm

print("top level")
x = np.random.default_rng(0).normal(size=(2000, 3))
model = lightgbm.LGBMRegressor(n_estimators=5, n_jobs=2, verbose=-1).fit(x, x[:, 0])

def lean():
    import sys
    trainer = lean_lightgbm.load()
    trees = trainer.train({"verbose": -1}, trainer.Dataset(x, x[:, 0]), 5)
    assert not {"sklearn", "pandas", "lightgbm"} & set(sys.modules)
    return trees.predict(x)

def users(model):
    import pandas as pd
    return model.fit(pd.DataFrame(x), x[:, 0]).predict(pd.DataFrame(x))

with open_backend("processes", workers=1) as backend:
    np.testing.assert_allclose(backend.get(backend.submit("lean", lean)), model.predict(x))
    np.testing.assert_allclose(backend.get(backend.submit("users", users, model)), model.predict(x))
"""

THE_USERS_FITS = """
import numpy as np
import dropel

def fit(**parameters):
    import lightgbm
    print("fit", flush=True)
    lightgbm.train(parameters, lightgbm.Dataset(rows["x"][:, None], rows["r"]), 1)

def run():
    import pyarrow
    columns = {"action": "a", "reward": "r", "features": "x", "folds": 2, "backend": "serial"}
    dropel.evaluate(pyarrow.table(rows), **columns, policies="always:1", delta=0.1)

x, a = np.random.default_rng(0).normal(size=2000), np.arange(2000) % 2
rows = {"x": x, "a": a, "r": np.sin(5 * x) * a}
run(), fit(), run(), fit(), fit(verbosity=-1), run(), fit()
"""


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill-9"])
@pytest.mark.parametrize("name", ["processes", "ray"])
def test_no_process_or_file_outlives_the_driver(name, ending, tmp_path, wait_until, alive):
    flag = tmp_path / "running"
    with tempfile.TemporaryDirectory(prefix="t", dir="/tmp") as scratch:
        driver = subprocess.Popen(
            [sys.executable, "-c", UNGUARDED_SCRIPT, name, flag],
            env=os.environ | {"TMPDIR": scratch},
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        )
        try:
            wait_until(lambda: flag.exists() or driver.poll() is not None)
            started = psutil.Process(driver.pid).children(recursive=True)
            assert len(started) >= 2
            assert os.listdir(scratch)
            os.killpg(driver.pid, ending)
            driver.wait(timeout=120)
        finally:
            driver.kill()
        if ending == signal.SIGKILL:
            wait_until(lambda: not alive(started))
        assert not alive(started)
        assert not os.listdir(scratch)


@pytest.mark.slow
def test_a_script_needs_no_guard_and_may_have_used_lightgbm(tmp_path):
    (tmp_path / "script.py").write_text(AFTER_LIGHTGBM)
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert (done.stdout + done.stderr).count("top level") == 1


def test_the_users_own_lightgbm_is_as_loud_after_a_run_as_before():
    done = subprocess.run(
        [sys.executable, "-c", THE_USERS_FITS], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    said = ["[Info]" in text for text in done.stdout.split("fit\n")]
    assert said == [False, True, True, False, False]
