"""What worked with each release still works, and what it stored still opens.

`record.py` wrote each folder of `stored` with the commit that it is named for.
"""

import contextlib
import io
import json
import math
import shutil
import socket
import zipfile
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
from release import calling, program_1d85710, program_fb31f40
from release.calling import as_job_file, as_words, command, in_python, options_of, printed

import dropel
from dropel.backends.checkpoints import decode, encode
from dropel.report import render
from dropel.schema import read_result

FIRST, SECOND = "1d85710", "fb31f40"
PROGRAMS = {FIRST: program_1d85710, SECOND: program_fb31f40}
STORED = Path(__file__).with_name("stored")
EXPECTED = {name: json.loads((STORED / name / "expected.json").read_text()) for name in PROGRAMS}
SCHEMA = json.loads((Path(__file__).parents[2] / "docs/result.schema.json").read_text())
JOBS = sorted({name.split()[0] for name in program_1d85710.CALLS})
QUICK = program_1d85710.PLAIN | {"policies": {"a": "always:call"}}
QUICK |= {"estimator": "snips", "delta": 0.1}
SLOW_CALLS = {"evaluate everything", "calibrate everything", "calibrate forecasts"}

each_release = pytest.mark.parametrize("release", PROGRAMS)


def each(names_in):
    """Runs a test for each release, and each name that this function finds in its program."""
    cases = [
        pytest.param(release, name, marks=pytest.mark.slow if name in SLOW_CALLS else ())
        for release in PROGRAMS
        for name in names_in(PROGRAMS[release])
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    folders = {release: tmp_path_factory.mktemp(release) for release in PROGRAMS}
    for release, folder in folders.items():
        with contextlib.chdir(folder):
            shutil.copytree(STORED / release, "stored")
            PROGRAMS[release].write_logs()
    return folders


@pytest.fixture
def release():
    return FIRST


@pytest.fixture(autouse=True)
def program(release, folders, monkeypatch):
    """The release's program, in a folder with its logs and what it stored."""
    monkeypatch.chdir(folders[release])
    return PROGRAMS[release]


@each_release
@pytest.mark.parametrize("job", JOBS)
def test_every_argument_keeps_its_default_and_its_choices(release, job):
    arguments = EXPECTED[release][f"arguments {job}"]
    assert arguments.items() <= calling.defaults(job).items()
    assert set(EXPECTED[release][f"choices {job}"]) <= calling.choices(job)


@each(lambda program: program.CALLS)
def test_arguments_flags_and_keys_give_one_result_with_all_its_fields(release, program, name):
    job, options = options_of(program, name)
    shutil.rmtree("simulated", ignore_errors=True)
    result = in_python(job, options)
    document = result.to_dict()
    assert set(EXPECTED[release][f"keys {name}"]) <= calling.keys(document)
    assert set(EXPECTED[release][f"columns {name}"]) <= set(result.to_frame())
    assert isinstance(result, dropel.LearnResult if job == "learn" else dropel.Result)
    assert repr(result) and result._repr_html_()

    for words in (as_words(job, options), ["run", as_job_file(job, options)]):
        shutil.rmtree("simulated", ignore_errors=True)
        assert printed(*words) == document


@pytest.mark.parametrize("job", sorted(set(JOBS) - {"history", "simulate"}))
def test_an_address_reaches_the_backend(program, job, capsys):
    options = options_of(program, f"{job} everything")[1] | {"backend": "ray", "address": "nowhere"}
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


def test_the_other_public_names(program):
    assert all(set(then["names"]) <= set(dropel.__all__) for then in EXPECTED.values())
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

    result = in_python(*options_of(program, "evaluate weighted"))
    values = result.to_frame(table="estimates")["value"]
    assert list(values) == pytest.approx(EXPECTED[FIRST]["weighted values"], rel=1e-4)
    assert result.plot().axes
    learned = in_python(*options_of(program, "learn everything")).policy
    assert set(learned.predict(program.contexts())) == {"call", "mail"}


@pytest.mark.slow
@pytest.mark.parametrize("release", [SECOND])
@pytest.mark.parametrize(("name", "table", "chart"), program_fb31f40.VIEWS)
def test_a_table_and_a_chart_are_found_by_name(program, name, table, chart):
    result = in_python(*options_of(program, name))
    assert len(result.to_frame(table)) == len(result.to_dict()[table]) > 0
    assert result.plot(chart).axes


@pytest.mark.filterwarnings("ignore:.*no second choices")
@each(lambda program: program.LEARNED)
def test_a_stored_policy_decides_as_it_did(release, program, name):
    policy = dropel.load_policy(path=f"stored/{name}.json")
    now, then = program.decisions(name, policy), EXPECTED[release][f"policy {name}"]
    for part in then:
        if part.endswith(("chances", "scores")):
            np.testing.assert_allclose(now[part], then[part])
        else:
            assert now[part] == then[part]
    policy.save(path="again.json")
    assert Path("again.json").read_text() == Path(f"stored/{name}.json").read_text()


@pytest.mark.parametrize(
    "path", sorted(path.relative_to(STORED).as_posix() for path in STORED.rglob("result.json"))
)
def test_a_stored_result_fits_the_schema_loads_whole_and_can_be_shown(path):
    document = json.loads((STORED / path).read_text())
    jsonschema.Draft202012Validator(SCHEMA).validate(document)
    assert read_result(document).to_dict() == document
    assert repr(dropel.Result(document)).strip() and "</html>" in render(document)


@each_release
def test_a_stored_calibration_gives_its_radius(release):
    radius = json.loads(Path("stored/calibration/result.json").read_text())["suggested_delta"]
    result = dropel.evaluate(**QUICK | {"delta": None}, delta_from="stored/calibration/result.json")
    assert radius > 0
    assert list(result.to_frame()["delta"]) == [0, radius]


@each_release
def test_a_stored_runs_folder_is_listed_whole_and_takes_another_run(release):
    runs, then = shutil.copytree("stored/runs", Path("continued")), EXPECTED[release]["history"]
    files = {path: path.read_bytes() for path in runs.glob("*/*")}
    dropel.evaluate(**QUICK, runs=runs, as_of="2024-03-02")

    *old, new = dropel.history(runs).to_dict()["history"]
    assert [{key: row[key] for key in then[0]} for row in old] == then
    assert new["as_of"].startswith("2024-03-02")
    table = pd.read_csv("stored/runs/history.csv")
    pd.testing.assert_frame_equal(pd.read_csv(runs / "history.csv")[list(table)][:-1], table)
    assert {path: path.read_bytes() for path in files} == files


# Those of the first release name modules that are gone, so a run that finds them fits again.
CHECKPOINTS = zipfile.Path(STORED / SECOND / "checkpoints.zip")


@pytest.mark.parametrize("name", [path.name for path in CHECKPOINTS.iterdir()])
def test_a_stored_checkpoint_gives_a_fit_with_all_its_arrays(name):
    def arrays(checkpoint):
        archive = np.load(io.BytesIO(checkpoint))
        return {archive[key].tobytes() for key in archive if key != "index"}

    stored = (CHECKPOINTS / name).read_bytes()
    assert arrays(stored) <= arrays(encode(decode(stored)))
