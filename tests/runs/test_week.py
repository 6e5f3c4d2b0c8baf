"""The shipped daily job, run for a week over a partitioned log."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import dropel
from dropel.cli import invoke

pytestmark = pytest.mark.slow

CONFIG = Path(__file__).parents[2] / "configs/daily.yaml"


@pytest.fixture
def job(tmp_path):
    (tmp_path / "configs").mkdir()
    dropel.simulate("paper", rows=35_000, days=7, drop_day=4, out=tmp_path / "out/daily/log")
    return shutil.copy(CONFIG, tmp_path / "configs")


def test_the_gate_fails_on_the_day_of_the_drop_alone(job, tmp_path):
    mornings = [f"2026-01-0{day + 1}T06:00" for day in range(1, 8)]
    assert [invoke(["run", job, "--as-of", time]) for time in mornings] == [0, 0, 0, 3, 0, 0, 0]

    table = pd.read_csv(tmp_path / "out/daily/runs/history.csv").query("delta == 0.05")
    assert list(table["gates"]) == ["pass"] * 3 + ["fail"] + ["pass"] * 3
    assert set(table["rows"]) == {5000}


def test_a_retry_reuses_its_day_whatever_happens_to_other_days(job, tmp_path, capsys):
    assert invoke(["run", job, "--as-of", "2026-01-02T06:00"]) == 0
    next((tmp_path / "out/daily/log/date=2026-01-02").iterdir()).write_text("not a log")
    assert invoke(["run", job, "--as-of", "2026-01-02T09:30"]) == 0
    assert "Reused" in capsys.readouterr().err

    assert invoke(["run", job, "--as-of", "2026-02-01"]) == 2
    assert "window" in capsys.readouterr().err
    assert dropel.history(tmp_path / "out/daily/runs").to_dict()["runs"] == 1
