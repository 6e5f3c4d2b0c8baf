import pandas as pd
import pytest

from dropel import InputError
from dropel.jobs.simulation import job
from dropel.runner import run_job
from dropel.settings.simulate import SimulateSettings


def simulate(**given):
    return run_job("simulate", SimulateSettings.parse({"delta": 0, **given})).document


def test_every_format_and_thread_count_holds_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "_BLOCK_ROWS", 30)
    for workers, name in enumerate(["log.parquet", "log.csv", "log.jsonl", "parts"], 1):
        simulate(scenario="nonlinear", rows=500, out=tmp_path / name, workers=workers)
    expected = pd.read_parquet(tmp_path / "log.parquet")
    assert expected["x1"].nunique() == 500
    assert expected["x3"].isna().any()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "log.csv"), expected)
    pd.testing.assert_frame_equal(pd.read_json(tmp_path / "log.jsonl", lines=True), expected)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "parts"), expected)
    assert len(list(tmp_path.iterdir())) == 4


def test_rewards_drop_on_the_chosen_day_alone(tmp_path):
    week = {"rows": 703, "days": 7, "start": "2025-02-26"}
    simulate(out=tmp_path / "calm", **week)
    simulate(out=tmp_path / "dropped", drop_day=4, drop=0.5, **week)
    calm, dropped = pd.read_parquet(tmp_path / "calm"), pd.read_parquet(tmp_path / "dropped")
    assert len(calm) == 703
    expected = calm["reward"] - 0.5 * (calm["date"] == "2025-03-01")
    assert dropped["reward"].tolist() == expected.tolist() != calm["reward"].tolist()


def test_a_folder_in_use_is_left_alone(tmp_path):
    (tmp_path / "mine.csv").write_text("kept")
    with pytest.raises(InputError, match="not an empty folder"):
        simulate(rows=10, out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.csv"]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"rows": 10**8 + 1}, "100000000"),
        ({"out": "log.xlsx"}, "cannot write"),
        ({"days": 2}, "writes folders"),
        ({"out": "days", "days": 2, "drop_day": 3}, "at least that many"),
        ({"delta": -1}, "0 or more"),
    ],
)
def test_bad_settings_write_nothing(tmp_path, monkeypatch, given, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=words):
        simulate(**{"out": "log.csv", **given})
    assert not list(tmp_path.iterdir())
