"""Rows of units under a header, other tables in a folder, and folders as Windows writes them."""

import os

import pandas as pd
import pytest
from inputs.reading import COLUMNS, assert_holds, codes, read_table

import dropel
from dropel import InputError
from dropel.backends import open_backend
from dropel.inputs.catalogue import open_catalogue
from dropel.inputs.contexts import context_sources, read_contexts
from dropel.report.reading import reading_line
from dropel.schema.reading import Input
from dropel.settings.log import ReadingSettings
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.formats.file import partitions_in


def message(opened, code):
    return next(notice.message for notice in opened.notices if notice.code == code)


def contexts(path):
    with open_backend("serial") as backend:
        towns = Encoding(("town",), (("Bonn", "Oslo"),))
        sources = context_sources(path, ReadingSettings(), backend, towns, (), False)
        return read_contexts(sources, backend, towns, (), ("",), None)


@pytest.mark.parametrize("format", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "units",
    [
        [["years", "name"]],
        [["years", ""]],
        [["", "[text]"]],
        [["-", "-"]],
        [["Age?", "?"], ["y", ""]],
    ],
)
def test_units_under_a_targets_header_are_no_case(units, format, tmp_path):
    table = pd.DataFrame([*units, *[[30, "Bonn"], [41, "Oslo"]] * 5], columns=["age", "town"])
    path = tmp_path / f"target.{format}"
    (table.to_csv if format == "csv" else table.to_excel)(path, index=False)
    target = contexts(path)
    assert target.rows == 10 and " 2 (" in message(target, "units_row")


@pytest.mark.parametrize(
    "first",
    ["unknown,Bonn", "NA,Rome", "35,Rome", ",Oslo"],
)
def test_a_first_case_that_is_merely_odd_is_kept(first, tmp_path):
    (tmp_path / "t.csv").write_text(f"age,town\n{first}\n" + "30,Bonn\n41,Oslo\n" * 5)
    target = contexts(tmp_path / "t.csv")
    assert target.rows == 11 and not target.notices


def test_a_row_that_may_be_either_is_kept_and_named(tmp_path):
    (tmp_path / "t.csv").write_text("plan,town\ntype,name\n" + "a,Bonn\nb,Oslo\n" * 5)
    target = contexts(tmp_path / "t.csv")
    assert target.rows == 11 and "was read as one of them" in message(target, "units_row")


def test_units_in_a_log_and_in_a_table_of_items(frame, tmp_path):
    header, *lines = frame.to_csv(index=False).splitlines()
    (tmp_path / "log.csv").write_text("\n".join([header, "years,,,EUR,", *lines]))
    assert "log.csv line 2 (years, EUR)" in message(
        assert_holds(tmp_path / "log.csv", frame), "units_row"
    )
    (tmp_path / "items.csv").write_text("arm,fee,size\nname,EUR,kg\na,1,5\nb,2,6\nc,3,7\n")
    with open_backend("serial") as backend:
        items = open_catalogue(tmp_path / "items.csv", "arm", ReadingSettings(), backend)
    assert len(items.catalogue) == 3 and items.encoding.levels == (None, None)


@pytest.mark.parametrize(
    "other", ["scored.csv", "log (1).csv", "log_backup.csv", "log.csv.bak", "log.parquet"]
)
def test_another_table_or_a_copy_in_a_folder_is_named(other, frame, tmp_path):
    frame.to_csv(tmp_path / "log.csv", index=False)
    table = frame.assign(score=1) if other == "scored.csv" else frame
    (table.to_csv if ".csv" in other else table.to_parquet)(tmp_path / other, index=False)
    assert other in message(read_table(tmp_path)[0], "odd_files")


def fill(folder, frame, names):
    """Files of unequal length. Those whose names start with + have a column more."""
    for at, name in enumerate(names.split(",")):
        table = frame[at:].assign(added=1) if name[0] == "+" else frame[at:]
        table.to_csv(folder / name.lstrip("+"), index=False)


@pytest.mark.parametrize(
    "names",
    [
        "jan.csv,feb.csv,mar.csv,+apr.csv",
        "sales_February_2024.csv,+sales_March_2024.csv",
        "log-28feb2024.csv,+log-01mar2024.csv",
        "monday.csv,+tuesday.csv",
        "log_north.csv,+log_south.csv",
        "log.csv.1,log.csv.2,+log.csv",
        "log-2024-03-01.csv,log-2024-03-02.csv,log.csv",
        "log.north.csv,log.south.csv",
        "export.part1.csv,export.part2.csv",
        "trial (2023).csv,trial (2024).csv",
        "control.csv,variant1.csv,variant2.csv",
        "x7kqz_6cc03dd0-263b-44c7-aacd-d10fbf7acb83,+pm3rt_dc260f31-f272-46b6-9f5e-9e1d3ff9579a",
    ],
)
def test_an_ordinary_folder_draws_no_warning(names, frame, tmp_path):
    fill(tmp_path, frame, names)
    assert not codes(read_table(tmp_path)[0])


@pytest.mark.parametrize(
    ("names", "odd"),
    [
        ("2024-03-01.csv,2024-03-02.csv,holdout.csv", "holdout.csv"),
        ("log_20240301.csv,log_20240302.csv,log_all.csv", "log_all.csv"),
        ("log.csv,+log_scored.csv", "log_scored.csv"),
    ],
)
def test_a_stranger_is_named_unless_the_user_named_it(names, odd, frame, tmp_path):
    fill(tmp_path, frame, names)
    assert odd in message(read_table(tmp_path)[0], "odd_files")
    assert not codes(read_table(sorted(tmp_path.iterdir()))[0])


def test_a_logs_own_files_draw_no_warning_and_are_named_as_read(frame, tmp_path):
    frame.to_csv(tmp_path / "2024-01.csv", index=False)
    frame.assign(added=1).to_csv(tmp_path / "2024-02.csv", index=False)
    frame.to_csv(tmp_path / "march.csv", index=False)
    (tmp_path / "clean.do").write_text("use log, clear\n")
    log = read_table(tmp_path)[0]
    line = reading_line(Input(**log.description))
    assert not codes(log) and "march.csv" in line and "clean.do (not data)" in line


def test_a_table_that_lacks_the_logs_columns_is_refused_with_advice(frame, tmp_path):
    frame.to_csv(tmp_path / "log.csv", index=False)
    frame[["town"]].to_csv(tmp_path / "towns.csv", index=False)
    with pytest.raises(InputError, match=r"towns\.csv has no column.*no part of the log, move it"):
        dropel.check(tmp_path, **COLUMNS, backend="serial")


def test_a_windows_path_has_partitions(monkeypatch):
    with monkeypatch.context() as windows:
        windows.setattr(os, "sep", "\\")
        found = partitions_in(r"C:\logs/log\date=2024-03-07\hour=6\a=b.csv")
    assert found == {"date": "2024-03-07", "hour": "6"}
    assert partitions_in(r"log/user=EU\bob/a.csv") == {"user": r"EU\bob"}
