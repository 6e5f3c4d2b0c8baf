"""What worked with commit 1d85710 still works, and what it stored still opens.

`record.py` wrote `stored` with that release. These tests pass with it too.
"""

import contextlib
import json
import math
import shutil
import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from release import program
from release.program import CALLS, PLAIN, as_job_file, as_words, command, in_python, printed

import dropel

STORED = Path(__file__).with_name("stored")
EXPECTED = json.loads((STORED / "expected.json").read_text())
JOBS = sorted({name.split()[0] for name in CALLS})
QUICK = PLAIN | {"policies": {"a": "always:call"}, "estimator": "snips", "delta": 0.1}


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("release")):
        shutil.copytree(STORED, "stored")
        program.write_logs()
        yield


@pytest.mark.parametrize("job", JOBS)
def test_every_argument_keeps_its_default_and_its_choices(job):
    arguments = EXPECTED[f"arguments {job}"]
    assert arguments.items() <= program.defaults(job).items()
    assert set(EXPECTED[f"choices {job}"]) <= program.choices(job)


@pytest.mark.parametrize("name", CALLS)
def test_arguments_flags_and_keys_give_one_result_with_all_its_fields(name):
    job, options = program.options_of(name)
    result = in_python(job, options)
    document = result.to_dict()
    assert set(EXPECTED[f"keys {name}"]) <= program.keys(document)
    assert set(EXPECTED[f"columns {name}"]) <= set(result.to_frame())
    assert isinstance(result, dropel.LearnResult if job == "learn" else dropel.Result)
    assert repr(result) and result._repr_html_()

    for words in (as_words(job, options), ["run", as_job_file(job, options)]):
        shutil.rmtree("simulated", ignore_errors=True)
        assert printed(*words) == document


@pytest.mark.parametrize("job", sorted(set(JOBS) - {"history", "simulate"}))
def test_an_address_reaches_the_backend(job, capsys):
    options = program.options_of(f"{job} everything")[1] | {"backend": "ray", "address": "nowhere"}
    options |= {} if job == "apply" else {"fresh": True}
    assert command(*as_words(job, options))[0] == 2
    assert "is not HOST:PORT" in " ".join(capsys.readouterr().err.split())


def test_a_job_file_takes_overrides():
    path = as_job_file("evaluate", QUICK)
    given = {"out": "o", "runs": "r", "backend": "serial", "workers": 1, "seed": 3, "folds": 3}
    flags = [f"--{name}={value}" for name, value in given.items()]
    found = printed("run", path, *flags, "--as-of=2024-03-01", "--fresh", "--set", "delta=0.2")
    assert found["settings"]["folds"] == 3
    assert Path("o/result.json").is_file() and list(Path("r").glob("20240301*/result.json"))
    assert found["estimates"] == dropel.run(path, delta=0.2, seed=3, folds=3).to_dict()["estimates"]
    assert [entry["delta"] for entry in found["estimates"]] == [0.2]


def test_exit_codes():
    def code(**options):
        return command(*as_words("evaluate", QUICK | options), "-q")[0]

    value = dropel.evaluate(**QUICK).to_frame()["value"][0]
    assert [code(gates=[f"a > {bar}"]) for bar in (-5, 5, value)] == [0, 3, 4]
    assert code(reward="absent") == code(no_such="flag") == 2
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        assert code(address=address) == 1
        assert command("run", as_job_file("evaluate", QUICK), "--address", address)[0] == 1
        with pytest.raises(dropel.RunError):
            dropel.evaluate(**QUICK, address=address)
    assert command("--version") == (0, f"dropel {dropel.__version__}\n")


def test_the_other_public_names():
    assert set(EXPECTED["names"]) <= set(dropel.__all__)
    own = dropel.FDivergence(
        conjugate=lambda z: np.exp(z - 1), derivative=lambda z: np.exp(z - 1), label="own"
    )
    radius = 0.75 * math.log(1.5) + 0.25 * math.log(0.5)  # from (1/2, 1/2) to (3/4, 1/4)
    for ball in ("kl", own):
        value = dropel.robust_value(rewards=[0, 1], weights=[2, 2], delta=radius, divergence=ball)
        assert value == pytest.approx(0.25, abs=1e-6)
    with pytest.raises(dropel.EmptyWindowError) as raised:
        dropel.evaluate(**QUICK, time_column="day", window="1d", as_of="2030-01-01")
    assert isinstance(raised.value, dropel.InputError)

    result = in_python(*program.options_of("evaluate weighted"))
    values = result.to_frame(table="estimates")["value"]
    assert list(values) == pytest.approx(EXPECTED["weighted values"], rel=1e-4)
    assert result.plot().axes
    learned = in_python(*program.options_of("learn everything")).policy
    assert set(learned.predict(program.contexts())) == {"call", "mail"}


@pytest.mark.parametrize("name", ["mlp", "linear", "tree", "constant"])
def test_a_stored_policy_decides_as_it_did(name):
    policy, then = dropel.load_policy(path=f"stored/{name}.json"), EXPECTED[f"policy {name}"]
    assert (policy.actions, policy.features) == (then["actions"], then["features"])
    assert policy.rules == then["rules"]
    assert policy.predict(contexts=program.contexts(), available=None).tolist() == then["chosen"]
    np.testing.assert_allclose(policy.predict_proba(program.contexts()), then["chances"])
    policy.save(path="again.json")
    assert Path("again.json").read_text() == Path(f"stored/{name}.json").read_text()


def test_a_stored_calibration_gives_its_radius():
    radius = json.loads((STORED / "calibration/result.json").read_text())["suggested_delta"]
    result = dropel.evaluate(**QUICK | {"delta": None}, delta_from="stored/calibration/result.json")
    assert radius > 0
    assert list(result.to_frame()["delta"]) == [0, radius]


def test_a_stored_runs_folder_is_listed_whole_and_takes_another_run():
    runs, then = shutil.copytree(STORED / "runs", Path("continued")), EXPECTED["history"]
    files = {path: path.read_bytes() for path in runs.glob("*/*")}
    dropel.evaluate(**QUICK, runs=runs, as_of="2024-03-02")

    *old, new = dropel.history(runs).to_dict()["history"]
    assert [{key: row[key] for key in then[0]} for row in old] == then
    assert new["as_of"].startswith("2024-03-02")
    table = pd.read_csv(STORED / "runs/history.csv")
    pd.testing.assert_frame_equal(pd.read_csv(runs / "history.csv")[list(table)][:-1], table)
    assert {path: path.read_bytes() for path in files} == files
