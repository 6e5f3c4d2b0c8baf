import shutil
from pathlib import Path

import pandas as pd
import pytest

import dropel
from dropel.settings.job_file import read_config

CONFIGS = Path(__file__).parents[2] / "configs"
JOB = """\
command: evaluate
log: log.csv
action: arm
reward: gain
features: [age]
propensity: 0.5
folds: 2
policies: {new: "always:b"}
delta: [0, 0.1]
"""


def settings_of(text, folder):
    (folder / "job.yaml").write_text(text, encoding="utf-8")
    read = read_config("job.yaml")
    return read.job.parse(read.options).describe()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("command: evaluate\n", ""),
        ("evaluate", "Evaluate"),
        ("action:", "Action :"),
        ("reward:", "--reward:"),
        ("[age]", "age"),
        ("[0, 0.1]", "0,1e-1"),
        ("[0, 0.1]", "\n  - 0\n  - .1"),
        ('policies: {new: "always:b"}', "policy: new=always:b"),
        ('{new: "always:b"}', "\n  - new: always:b"),
        ("folds: 2", "folds: '2'\nself-normalize: yes\ncost:"),
    ],
)
def test_other_spellings_give_the_same_settings(folder, old, new):
    assert settings_of(JOB.replace(old, new), folder) == settings_of(JOB, folder)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("features", "feature", "Did you mean 'features'"),
        ("evaluate", "evalute", "Did you mean 'evaluate'"),
        ("command: evaluate\n", "Reward: age\n", "'reward' is given twice"),
        ("[0, 0.1]", "0,05", "decimal comma"),
        ("[0, 0.1]", "[0, 0,05]", "decimal comma"),
        ("folds: 2", "policy: logged", "Both 'policy' and 'policies'"),
        ("gain", "gian", "gain"),
        (JOB, "", "no settings"),
        (JOB, "age,arm,gain\n1,a,2\n", "no settings"),
        (JOB, "log: log.csv", "Add 'command:'"),
        (JOB, JOB[18:].replace("policies", "polices"), "Did you mean 'policies'"),
    ],
    ids=range(11),
)
def test_a_wrong_file_is_refused_with_its_cause(cli, folder, old, new, message):
    (folder / "job.yaml").write_text(JOB.replace(old, new))
    ending = cli("run", "job.yaml")
    assert ending.code == 2 and message in ending.err


def test_no_value_of_any_key_gives_a_traceback(folder):
    (folder / "job.yaml").write_text(JOB)
    for key in read_config("job.yaml").job.model.model_fields:
        kept = "".join(line for line in JOB.splitlines(True) if not line.startswith(f"{key}:"))
        for value in ("{a: {b: c}}", "[[a], ~]", "[]", "''", "-1", "{a: ~}"):
            try:
                assert settings_of(f"{kept}{key}: {value}", folder)["seed"] in (0, -1)
            except dropel.InputError as error:
                assert str(error)


def test_paths_are_relative_to_the_file_and_flags_replace_its_keys(cli, folder):
    (folder / "jobs").mkdir()
    (folder / "jobs/rules.py").write_text("def only_b(rows):\n return ['b'] * len(rows)")
    text = JOB.replace("log.csv", "../log.csv").replace("always:b", "python:rules:only_b")
    (folder / "jobs/job.yaml").write_text(f"{text}out: answer\nseed: 3")
    found = cli("run", "jobs/job.yaml", "--seed", 4, "--set", "delta=0.2", "--json").json
    assert (found["settings"]["seed"], found["settings"]["delta"]) == (4, [0.2])
    assert (folder / "jobs/answer/report.html").exists()
    again = dropel.run("jobs/job.yaml", seed=4, delta=0.2, out=None, policy="new=always:b")
    assert again.to_dict()["estimates"] == found["estimates"]


def test_a_stored_run_is_reused_unless_a_fresh_one_is_asked_for(cli, folder):
    (folder / "job.yaml").write_text(JOB)
    notes = [cli("run", "job.yaml", "--runs", "runs", *flag).err for flag in ([], [], ["--fresh"])]
    assert ["Reused" in note for note in notes] == [False, True, False]


@pytest.mark.slow
def test_the_job_files_in_the_project_run_in_a_row(cli, folder):
    shutil.copytree(CONFIGS, "configs")
    assert cli("run", "configs/simulate.yaml", "--set", "rows=1500").code == 0
    for job in ("evaluate", "calibrate", "learn", "apply"):
        assert cli("run", f"configs/{job}.yaml", "--backend", "serial").code == 0
    assert len(list(folder.glob("out/*/report.html"))) == 3
    assert len(pd.read_csv("out/actions.csv")) == 1500


@pytest.mark.parametrize(
    ("keys", "overrides", "command"),
    [
        ("policies: [uniform]", {}, "evaluate"),
        ("policy: uniform", {}, "evaluate"),
        ("", {}, "calibrate"),
        ("policies: {}", {}, "calibrate"),
        ("policies: [uniform]", {"policies": []}, "calibrate"),
        ("policies: [uniform]", {"by": "site", "target": None}, "calibrate"),
    ],
)
def test_a_target_with_policies_means_evaluate(folder, keys, overrides, command):
    (folder / "jobs").mkdir()
    (folder / "jobs/job.yaml").write_text(f"log: log.csv\ntarget: market.csv\n{keys}")
    read = read_config("jobs/job.yaml", overrides)
    assert (read.job.name, read.options["target"]) == (command, "jobs/market.csv")
    read.job.parse(read.options | overrides)
