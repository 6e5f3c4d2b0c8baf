"""What warehouses export: side files, partitions and unusual types."""

import datetime
import gzip
import lzma
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from inputs.reading import COLUMNS, assert_holds, codes, read_table

import dropel
from dropel import InputError


@pytest.mark.parametrize("name", ["license.csv", "readme.csv", "license/1.csv", "manifest.csv"])
def test_a_data_file_is_read_whatever_it_is_about(name, frame, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    frame[:30].to_csv(tmp_path / name)
    frame[30:].to_csv(tmp_path / "support.csv")
    assert "files_passed_over" not in assert_holds(tmp_path, frame).description


def test_side_files_are_counted_and_those_that_may_hold_rows_draw_a_warning(frame, tmp_path):
    frame.to_csv(tmp_path / "1.csv.gz")
    side = {"0.csv.gz": gzip.compress(b""), "2.xz": lzma.compress(b""), "3.csv": b"\n", "4": b""}
    side |= dict.fromkeys(["1.csv.metadata", "_SUCCESS", "LICENSE", "unload_manifest"], b"\n\0x")
    for name, content in side.items():
        (tmp_path / name).write_bytes(content)
    log = assert_holds(tmp_path, frame)
    assert (log.description["files"], log.description["files_passed_over"]) == (1, len(side))
    assert "files_passed_over" not in codes(log)
    with pytest.raises(InputError, match="is empty"):
        read_table(tmp_path / "0.csv.gz")
    for name in ("_old.csv", "5.csv.tmp"):
        frame.to_csv(tmp_path / name)
    (message,) = (n.message for n in read_table(tmp_path)[0].notices if "passed" in n.code)
    assert "_old.csv (hidden)" in message and "5.csv.tmp (unfinished)" in message


@pytest.fixture
def hive(frame, tmp_path):
    frame["n"] = np.repeat([1.0, 2.0, 10.0, np.nan], 15)
    for at, name in enumerate(["1", "2", "10", "__HIVE_DEFAULT_PARTITION__"]):
        (tmp_path / f"{at}/n={name}").mkdir(parents=True)
        frame[15 * at : 15 * at + 15].drop(columns="n").to_csv(tmp_path / f"{at}/n={name}/part")
    return tmp_path


@pytest.mark.parametrize(
    ("where", "query", "pruned"),
    [
        ("n >= 2", "n >= 2", 2),
        ("not n in (1, 10.0)", "n == 2", 3),
        ("n is missing", "n != n", 3),
        ("n = 1 or age > 50", "n == 1 or age > 50", 0),
        ("not (n < 10 or age > 50)", "n == 10 and age <= 50", 3),
    ],
)
def test_where_prunes_folders_and_selects_the_same_rows(where, query, pruned, hive, frame):
    log = assert_holds(hive, frame.query(query), where=where)
    assert log.description.get("files_not_selected", 0) == pruned


def test_pruned_files_are_not_opened_unless_an_array_counts_their_rows(hive, frame):
    _, rows = read_table(hive, where="n = 2", propensity=frame.p.to_numpy())
    assert rows.propensity.tolist() == frame.p[15:30].tolist()
    (hive / "0/n=1/part").write_bytes(b"PAR1 damaged")
    assert_holds(hive, frame[15:30], where="n = 2")


def test_a_stored_column_outranks_its_folder_in_pruning_too(hive, frame):
    for at, path in enumerate(sorted(hive.rglob("part"))):
        frame[15 * at : 15 * at + 15].assign(n=2).to_csv(path)
    assert_holds(hive, frame, where="n = 2")


@pytest.mark.parametrize("year", [1, 1600, 2024, 9999])
def test_times_as_spark_writes_them(year, frame, tmp_path):
    moment = datetime.datetime(year, 12, 31, tzinfo=datetime.UTC)
    table = pa.table(frame).append_column("until", pa.array([moment] * 60))
    pq.write_table(table, tmp_path / "log", use_deprecated_int96_timestamps=True)
    assert read_table(tmp_path, features="until")[1].features[0, 0] == moment.timestamp()


@pytest.mark.parametrize("scale", [0, 2, 9, 18])
def test_decimal_actions_are_plain_numbers(scale, frame, tmp_path):
    arms = pa.array([Decimal(row % 3 * 10) for row in range(60)], pa.decimal128(38, scale))
    table = pa.table(frame.drop(columns="arm")).append_column("arm", arms)
    table.to_pandas().to_csv(tmp_path / "log")
    for log in (table, tmp_path):
        assert read_table(log)[0].schema.actions == ("0", "10", "20")


def test_a_policy_need_not_pad_a_decimal_action(frame):
    arms = pa.array([Decimal(row % 3) / 4 for row in range(60)], pa.decimal128(38, 9))
    table = pa.table(frame.drop(columns="arm").assign(new=0.25)).append_column("arm", arms)
    policies = ["always:0", "always:0.5", "always:0.500000000", "action:new"]
    overlap = dropel.check(table, policies=policies, **COLUMNS).to_frame("overlap")
    assert overlap.matched_rows.tolist() == [20] * 4


@pytest.mark.parametrize(
    "column",
    [
        pa.array([pa.MonthDayNano([1, 2, 3])] * 60),
        pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((60, 2))),
        pa.RunEndEncodedArray.from_arrays([60], [1]),
        pa.DictionaryArray.from_arrays([0] * 60, [[1]]),
    ],
    ids=["interval", "tensor", "runs", "coded lists"],
)
def test_a_column_of_an_unreadable_type_matters_only_if_it_is_used(column, frame):
    table = pa.table(frame).append_column("odd", column)
    assert dropel.check(table, **COLUMNS).to_dict()["problems"] == []
    with pytest.raises(InputError, match="'odd' holds"):
        read_table(table, features="odd")
