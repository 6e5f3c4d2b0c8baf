import json
import os
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest

import dropel
from dropel.backends import Progress
from dropel.settings.catalog import JOBS
from dropel.terminal import progress

LOG = ("log.csv", "--action", "arm", "--reward", "gain", "--features", "age")
EVALUATE = ("evaluate", *LOG, "--propensity", "0.5", "--folds", "2", "--backend", "serial")
CONTEST = ("--policy", "new=always:b", "--policy", "old=always:a", "--baseline", "old")


def test_json_is_what_python_returns_and_what_is_stored(cli, folder):
    ending = cli(*EVALUATE, *CONTEST, "--delta", "0,0.1", "--json", "--out", "answer")
    result = dropel.evaluate(
        ["log.csv"], action="arm", reward="gain", features=["age"], propensity="0.5", folds=2,
        policies={"new": "always:b", "old": "always:a"}, baseline="old", delta=[0, 0.1],
    )  # fmt: skip
    assert ending.code == 0
    assert ending.json == result.to_dict()
    assert ending.json == json.loads((folder / "answer/result.json").read_text())
    assert "report.html" in ending.err


def test_the_summary_has_the_table_the_verdict_and_what_was_detected(cli):
    found = cli(*EVALUATE, *CONTEST, "--delta", "0.1", "--json").json
    ending = cli(*EVALUATE, *CONTEST, "--delta", "0.1")
    shown = [float(line.split()[2]) for line in ending.out.splitlines() if line.startswith("new  ")]
    figures = [found["gains"][0]["gain"], found["estimates"][0]["value"]]
    assert shown[:2] == pytest.approx(figures, abs=0.001)
    assert ending.out.startswith("Switch from 'old' to 'new'")
    assert "it gains, even in the worst case at δ = 0.1" in ending.out
    assert "delimiter ','" in ending.err


def test_what_a_policy_prints_stays_off_standard_output(cli, folder):
    (folder / "chatty.py").write_text(
        "import os\ndef choose(rows):\n print('hi'); os.write(1, b'ho'); return ['a'] * len(rows)"
    )
    ending = cli(*EVALUATE, "--policy", "python:chatty:choose", "--delta", "0", "--json")
    assert ending.json["rows"] == 400
    assert "hi" in ending.err and "ho" in ending.err


def test_warnings_go_to_standard_error_even_when_quiet(cli):
    ending = cli(*EVALUATE, "--policy", "always:c", "--delta", "0", "--quiet")
    assert "[unlogged_action]" in ending.err and "[unlogged_action]" not in ending.out
    assert all(line.startswith("Warning: ") for line in ending.err.splitlines())


def test_events_on_standard_error_are_the_only_lines_there(cli):
    ending = cli(*EVALUATE, "--policy", "always:c", "--delta", "0", "--events", "-")
    assert "warning" in [json.loads(line)["event"] for line in ending.err.splitlines()]


def test_labels_are_not_obeyed_by_the_terminal(cli):
    ending = cli(*EVALUATE, "--policy", "[bold]\x1b[2J:x:=always:c", "--delta", "0")
    assert "\x1b" not in ending.out + ending.err
    assert r"[bold]\x1b[2J:x:" in ending.out


@pytest.mark.parametrize(("margin", "code"), [(-1, 0), (1, 3), (0, 4)])
def test_gates_set_the_exit_code(cli, frame, margin, code):
    gate = f"new > {frame['gain'][frame['arm'] == 'b'].mean() + margin}"
    assert cli(*EVALUATE, *CONTEST, "--delta", "0", "--gate", gate).code == code


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["evalute"], "Did you mean 'evaluate'"),
        (["evaluate"], "Missing argument"),
        ([*EVALUATE, "--polcy", "logged"], "--policy"),
        ([*EVALUATE, *CONTEST, "--action", "age"], "--action takes one value"),
        ([*EVALUATE, *CONTEST, "--delta", "-1"], "-1"),
        ([*EVALUATE, *CONTEST, "--delta", "0,05"], "decimal comma"),
        ([*EVALUATE, *CONTEST, "--delta", "much"], "'much'"),
        ([*EVALUATE, *CONTEST, "--estimator", "best"], "'ldr'"),
        ([*EVALUATE, "--policy", "alway:a"], "Did you mean 'always'"),
        (["evaluate", "absent.csv", *EVALUATE[2:], *CONTEST], "absent.csv"),
        (["evaluate", *LOG[:-2], *CONTEST], "age"),
        (["run", "absent.yaml"], "absent.yaml"),
        (["history", "nowhere"], "nowhere"),
    ],
)
def test_bad_usage_exits_with_2_and_names_the_cause(cli, arguments, message):
    ending = cli(*arguments)
    assert (ending.code, ending.out) == (2, "")
    assert message in ending.err and "Traceback" not in ending.err


def test_an_unexpected_fault_exits_with_1_and_says_how_to_see_it(cli, monkeypatch):
    monkeypatch.delenv("DROPEL_DEBUG", raising=False)
    monkeypatch.setattr("dropel.runner.run_job", lambda *_: 1 / 0)
    ending = cli(*EVALUATE, *CONTEST)
    assert ending.code == 1 and "DROPEL_DEBUG" in ending.err
    monkeypatch.setenv("DROPEL_DEBUG", "1")
    with pytest.raises(ZeroDivisionError):
        cli(*EVALUATE, *CONTEST)


@pytest.mark.parametrize("job", JOBS)
def test_the_example_in_the_help_is_valid_usage(cli, job, monkeypatch):
    def stop(kind, *_):
        raise dropel.RunError(f"reached {kind}")

    monkeypatch.setattr("dropel.runner.run_job", stop)
    example = cli(job, "--help").out.partition("Example:")[2].replace("\\", "").split()
    assert f"reached {job}" in cli(*example[1:]).err


def test_a_stream_that_is_not_utf_8_gets_words_for_symbols(folder):
    command = [sys.executable, "-m", "dropel", "simulate", "paper", "--rows", "9", "--out", "x.csv"]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True
    )
    assert b" delta " in done.stdout and b"-----" in done.stdout


def test_progress_is_shown_during_long_work(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOGGED_SECONDS", 0.001)
    seen = ""
    with progress.progress_display(enabled=True) as update:
        update(Progress("fit", 3, 5, None))
        deadline = time.monotonic() + 60
        while "fit" not in seen and time.monotonic() < deadline:
            time.sleep(0.01)
            seen += capsys.readouterr().err
    assert "fit, 3 tasks done" in seen


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_stopping_a_run_leaves_no_process_and_no_result(folder, stop, code):
    (folder / "stuck.py").write_text(
        "import time\ndef choose(rows):\n print('stuck', flush=True); time.sleep(600)"
    )
    arguments = [*EVALUATE[:-1], "processes", "--policy", "python:stuck:choose", "--out", "answer"]
    command = [sys.executable, "-m", "dropel", *arguments]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:  # fmt: skip
        assert any("stuck" in line for line in run.stderr)
        workers = psutil.Process(run.pid).children(recursive=True)
        os.killpg(run.pid, stop)
        rest = run.communicate(timeout=120)[1]
    assert run.returncode == code and "Traceback" not in rest
    assert workers and not psutil.wait_procs(workers, timeout=60)[1]
    assert not (folder / "answer/result.json").exists()


def test_a_flag_takes_several_values_and_leaves_the_logs_alone(cli, frame):
    frame.assign(height=frame.age[::-1].values).to_csv("wide", index=False)
    shutil.copy("wide", "uniform")
    fixed = ("--action", "arm", "--reward", "gain", "--estimator", "snips", "--propensity", "0.5")
    ending = cli(
        "evaluate", "wide", *fixed, "--features", "age", "height", "--delta", "0", "0.1",
        "--policy", "logged", "new=always:b", "always:a", "uniform", "--json",
    )  # fmt: skip
    settings = ending.json["settings"]
    assert list(settings["policies"]) == ["logged", "new", "always:a"]
    assert (settings["features"], settings["delta"]) == (["age", "height"], [0, 0.1])
    assert settings["log"] == ["wide", "uniform"]
    assert "no file lgo.csv" in cli(*EVALUATE, "--policy", "logged", "--delta", "0", "lgo.csv").err


@pytest.mark.parametrize(
    "command",
    [
        (*EVALUATE, *CONTEST, "--out"),
        (*EVALUATE, *CONTEST, "--runs"),
        ("simulate", "paper", "--out"),
    ],
)
def test_an_empty_path_is_not_the_current_folder(cli, folder, command):
    ending = cli(*command, "")
    assert (ending.code, os.listdir(folder)) == (2, ["log.csv"])
    assert "the path is empty" in ending.err
