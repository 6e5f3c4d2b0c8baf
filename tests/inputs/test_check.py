"""`dropel check`."""

import json
import shlex

import numpy as np
import pytest
from inputs.forms import FORMS
from inputs.reading import COLUMNS, make_frame

import dropel
from dropel.cli import invoke


def check(log, **options):
    return dropel.check(log, backend="serial", **options).to_dict()


def test_every_problem_is_listed_at_once_with_its_line(frame, tmp_path, capsys):
    frame = frame.astype({"gain": object})
    frame.loc[0, "arm"], frame.loc[1, "gain"], frame.loc[[2, 3], "p"] = None, "lots", [0, 50]
    path = FORMS["csv"](frame, tmp_path / "log.csv")
    path.write_text(path.read_text() + "1,2\n")
    flags = ["--action", "arm", "--reward", "gain", "--propensity", "p"]
    assert invoke(["check", str(path), *flags, "--json"]) == 2
    problems = json.loads(capsys.readouterr().out)["problems"]
    assert {p["code"]: [(at["file"], at["line"]) for at in p["places"]] for p in problems} == {
        code: [(str(path), line)]
        for code, line in {
            "missing": 2,
            "not_a_number": 3,
            "zero_propensity": 4,
            "large_propensity": 5,
            "ragged": 62,
        }.items()
    }


def test_columns_actions_rewards_and_overlap(frame):
    frame.loc[:4, "age"] = np.nan
    found = check(frame, **COLUMNS, propensity="p", policies="new=always:b")
    columns = {c["name"]: (c["use"], c["type"], c["missing"]) for c in found["columns"]}
    assert columns["age"] == ("feature", "number", 5) and columns["arm"] == ("action", "text", 0)
    assert found["action_counts"] == {"a": 20, "b": 20, "c": 20} and not found["problems"]
    assert [found["reward"][end] for end in ("low", "high")] == [min(frame.gain), max(frame.gain)]
    weights = (frame["arm"] == "b") / frame["p"]
    (overlap,) = found["overlap"]
    assert overlap["effective_sample_size"] == pytest.approx(sum(weights) ** 2 / sum(weights**2))
    assert overlap["largest_weight"] == pytest.approx(weights.max())


def test_the_suggested_command_runs_and_keeps_text_as_text(tmp_path, capsys):
    frame = make_frame(300).rename(columns={"gain": "Revenue", "age": "age; $(ls)", "p": "prob"})
    frame["arm"] = frame["arm"] + " 'x'"
    frame["after"], frame["user_id"] = 1.5, range(300)
    words = shlex.split(check(FORMS["decimal commas"](frame, tmp_path / "my log"))["command"])
    options = dict(zip(words[3::2], words[4::2], strict=True))
    assert options["--features"] == "age; $(ls),town"
    assert [options[f] for f in ("--action", "--reward", "--propensity")] == [
        "arm",
        "Revenue",
        "prob",
    ]
    assert invoke([*words[1:], "--backend", "serial"]) == 0


@pytest.mark.parametrize("form", ["parquet", "json lines", "pandas"])
def test_columns_that_cannot_be_used_do_not_stop_it(form, frame, tmp_path):
    frame = frame.assign(tags=[["x"]] * 60, day="01/02/2024")
    found = check(FORMS[form](frame, tmp_path / "log"), **COLUMNS)
    assert found["rows"] == 60 and not found["problems"]
    assert [warning["code"] for warning in found["warnings"]] == ["ambiguous"]


def test_it_is_told_at_the_terminal_and_as_a_page(frame, tmp_path):
    frame = frame.assign(**{"<b>": "2024-01-31"})
    told = repr(
        dropel.check(FORMS["utf-16"](frame, tmp_path / "log"), **COLUMNS, out=tmp_path / "o")
    )
    page = (tmp_path / "o/report.html").read_text()
    assert all(part in text for text in (told, page) for part in ("utf-16", "2024-01-31", "town"))
    assert "&lt;b&gt;" in page


def test_the_share_on_unlogged_actions_is_one_of_weight():
    log = {"a": [0, 1] * 50, "r": [1.0] * 100, "pick": [2] + [0] * 99, "w": [99] + [1] * 99}
    columns = {"action": "a", "reward": "r", "features": "", "weight": "w"}
    found = dropel.check(log, **columns, policies="action:pick").to_dict()
    assert found["overlap"][0]["outside"] == {"2": 0.5}
