"""A signal and a full disk end a job as the manual says."""

import errno
import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import dropel
from dropel.backends.parcels import pack, spill
from dropel.cli import invoke
from dropel.jobs.worst_case.export import write_weights

COLUMNS = ["--action", "action", "--reward", "reward", "--features", "x1,x2", "--backend", "serial"]


@pytest.fixture
def log(tmp_path):
    dropel.simulate("paper", rows=600, out=tmp_path / "log.csv")
    return str(tmp_path / "log.csv")


@contextmanager
def files_up_to(size):
    """Beyond this size a write fails as on a full disk, with an error that names no file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_sigterm_during_a_serial_task(log):
    script = (
        "import signal; from dropel import cli; from dropel_tasks.data import screening\n"
        "from dropel.inputs import sources; sources._SURVEYED_HERE = 0\n"
        "screening.Screening.__init__ = lambda *_, **__: signal.raise_signal(signal.SIGTERM)\n"
        "cli.main()"
    )
    command = [sys.executable, "-c", script, "check", log, *COLUMNS]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (128 + signal.SIGTERM, "")


@pytest.mark.parametrize("option", ["--out", "--runs", "--prometheus", "--events"])
def test_a_write_that_fails_names_its_path(option, log, tmp_path, capsys):
    options = ["--delta", "0.1", "--policy-class", "tree", "--folds", "2"]
    with files_up_to(0):
        code = invoke(["learn", log, *COLUMNS, *options, option, str(tmp_path / "there")])
    said = capsys.readouterr().err
    assert code == 1
    assert str(tmp_path / "there") in said and os.strerror(errno.EFBIG) in said


def test_a_result_that_cannot_be_printed_says_so(log, tmp_path, monkeypatch, capsys):
    with (tmp_path / "printed").open("w") as file, files_up_to(0), monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        assert invoke(["check", log, *COLUMNS, "--json"]) == 1
    assert "Standard output: " in capsys.readouterr().err


def test_a_policy_that_cannot_be_saved_names_its_path(tmp_path):
    policy = dropel.load_policy(Path(__file__).parents[1] / "release/stored/1d85710/tree.json")
    with files_up_to(0), pytest.raises(OSError, match=r"saved\.json"):
        policy.save(tmp_path / "saved.json")


def test_a_temporary_file_that_cannot_be_written_is_named(tmp_path):
    numbers = np.arange(10_000)
    with files_up_to(100), pytest.raises(OSError, match=tmp_path.name):
        spill(pack(numbers), str(tmp_path))
    with files_up_to(100), pytest.raises(OSError, match="dropel-weights-"):
        write_weights([(numbers, np.ones((1, len(numbers))))], ["weight"], "parquet")
