"""Folders, globs, partitions, URIs, windows and limits."""

import datetime
import pickle
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq
import pytest
from inputs.forms import FORMS
from inputs.reading import COLUMNS, assert_holds, codes, make_frame, read_table

import dropel
from dropel import InputError
from dropel_tasks.data import limits
from dropel_tasks.errors import EmptyWindowError


def write_days(frame, folder, name="date=2024-01-{:02}"):
    for day in range(1, 7):
        (folder / name.format(day)).mkdir(parents=True)
        frame[10 * day - 10 : 10 * day].to_parquet(folder / name.format(day) / "part.parquet")
    return folder


@pytest.mark.parametrize("seed", range(4))
def test_rows_do_not_depend_on_how_they_are_cut_into_files(seed, tmp_path, small_shards):
    rng, frame = np.random.default_rng(seed), make_frame(120, seed)
    ends = [0, *sorted(rng.choice(119, 11, replace=False) + 1), 120]
    for at in range(12):
        part = frame[ends[at] : ends[at + 1]][rng.permutation(frame.columns)]
        for name in ("town", "arm"):
            part[name] = pd.Categorical(part[name], rng.permutation(frame[name].unique()))
        FORMS[rng.choice(["parquet", "csv", "json lines"])](part, tmp_path / f"part-{at}")
    for name in ("_SUCCESS", ".part-1.crc", "README.md", "part-3.tmp"):
        (tmp_path / name).write_text("not data")
    whole, _ = read_table(frame)
    for log in (tmp_path, str(tmp_path / "part-*"), f"{tmp_path}/**", tmp_path.as_uri()):
        assert assert_holds(log, frame).schema == whole.schema


@pytest.mark.slow
def test_the_estimate_does_not_depend_on_the_cut_or_the_backend(tmp_path, request):
    frame = make_frame(300)
    options = {**COLUMNS, "policies": "always:a", "delta": [0, 0.1]}
    whole = dropel.evaluate(frame, backend="serial", **options).to_frame()
    for at in range(40):
        frame[at * 8 : at * 8 + 8].to_csv(tmp_path / f"{at}.csv")
    request.getfixturevalue("small_shards")
    cut = dropel.evaluate(tmp_path, backend="processes", workers=2, **options).to_frame()
    np.testing.assert_allclose(cut[["value", "std_error"]], whole[["value", "std_error"]], 1e-9)


def test_a_narrow_type_in_the_first_file_does_not_narrow_the_next(frame, tmp_path):
    frame.loc[:29, "gain"] = 1
    frame[:30].astype({"gain": "int8", "age": "float32"}).to_parquet(tmp_path / "1.parquet")
    frame[30:].to_parquet(tmp_path / "2.parquet")
    assert_holds(tmp_path, frame)


def test_a_column_that_one_file_lacks_is_refused(frame, tmp_path):
    frame.to_parquet(tmp_path / "1.parquet")
    frame.drop(columns="age").to_parquet(tmp_path / "2.parquet")
    with pytest.raises(InputError, match=r"2\.parquet has no column 'age'"):
        read_table(tmp_path)


def test_partitions_are_columns(frame, tmp_path):
    pq.write_to_dataset(pa.table(frame), tmp_path, partition_cols=["arm", "town"])
    log, rows = read_table(tmp_path)
    found = sorted(zip(rows.reward, rows.action, rows.features[:, 1], strict=True))
    towns = log.schema.encoding.levels[1]
    expected = frame.sort_values("gain")[["arm", "town"]].to_numpy().tolist()
    assert [["abc"[action], towns[int(town)]] for _, action, town in found] == expected


def test_a_store_is_read_through_pyarrow_without_showing_credentials(frame, tmp_path, monkeypatch):
    store = pyarrow.fs.SubTreeFileSystem(str(tmp_path), pyarrow.fs.LocalFileSystem())
    write_days(frame, tmp_path / "bucket")

    class Stores:
        @staticmethod
        def from_uri(uri):
            return store, uri.partition("@")[2].partition("?")[0]

    monkeypatch.setattr(pyarrow.fs, "FileSystem", Stores)
    root = "store://me:hunter2@bucket"
    assert "hunter2" not in str(assert_holds(root + "?region=x", frame).description)
    assert_holds(root + "/date=*-0[12]/*.parquet", frame[:20])
    assert_holds(root + "/**/part.parquet", frame[50:], window="1d", as_of="2024-01-07")
    with pytest.raises(InputError, match=r"nothing at store://\*\*\*@bucket/absent"):
        read_table(root + "/absent")


def test_only_the_needed_columns_are_read(frame, tmp_path):
    path = tmp_path / "log.parquet"
    frame.to_parquet(path)
    chunk = pq.ParquetFile(path).metadata.row_group(0).column(4)
    with path.open("r+b") as file:
        file.seek(chunk.dictionary_page_offset)
        file.write(b"\xff" * chunk.total_compressed_size)
    assert_holds(path, frame)
    with pytest.raises(InputError, match="cannot be read"):
        read_table(path, propensity="p")


@pytest.mark.parametrize("form", ["csv", "parquet", "json lines"])
def test_the_driver_holds_no_rows_of_a_file(form, tmp_path):
    logs = [read_table(FORMS[form](make_frame(n), tmp_path / "log"))[0] for n in (100, 20_000)]
    assert len(pickle.dumps(logs[1])) < 1.1 * len(pickle.dumps(logs[0]))


def test_a_file_that_changes_is_never_served_from_memory(frame, tmp_path):
    for gain in (1, 2):
        assert_holds(
            FORMS["csv"](frame.assign(gain=gain), tmp_path / "log"), frame.assign(gain=gain)
        )
    log, _ = read_table(FORMS["parquet"](frame, tmp_path / "log"))
    frame[:30].to_parquet(tmp_path / "log")
    with pytest.raises(InputError, match="fewer rows"):
        log.shards[0].read()


def test_reading_a_file_does_not_import_pandas(frame, tmp_path):
    paths = [str(FORMS[form](frame, tmp_path / form)) for form in ("csv", "parquet", "json lines")]
    code = f"import sys, dropel; dropel.check({paths}, **{COLUMNS}); exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    "name",
    ["date=2024-01-{:02}", "dt=202401{:02}", "year=2024/month=1/day={}", "d=2024-01-{:02}/hour=5"],
)
def test_only_the_partitions_of_the_window_are_read(name, frame, tmp_path):
    write_days(frame, tmp_path, name)
    for day in (1, 2, 5, 6):
        (tmp_path / name.format(day) / "part.parquet").write_bytes(b"PAR1 damaged")
    for as_of in ("2024-01-05", "2024-01-05T23:59", datetime.date(2024, 1, 5)):
        log = assert_holds(tmp_path, frame[20:40], window="2d", as_of=as_of)
    assert log.description["window"]["start"] == "2024-01-03T00:00:00+00:00"


@pytest.mark.parametrize("form", ["csv", "parquet", "xlsx", "pandas"])
def test_a_window_over_a_column_of_times(form, frame, tmp_path):
    frame["at"] = pd.date_range("2024-01-01", periods=60, freq="h")
    log = FORMS[form](frame, tmp_path / "log")
    assert_holds(log, frame[24:48], time_column="at", window="1d", as_of="2024-01-03T07:00")
    assert_holds(log, frame[22:46], time_column="at", window="1d", as_of="2024-01-03T07:00+02:00")
    assert_holds(log, frame[5:8], time_column="at", window="3h", as_of="2024-01-01T08:30")
    with pytest.raises(EmptyWindowError):
        read_table(log, time_column="at", window="1w", as_of="2023-01-01")


def test_days_belong_to_the_calendar_of_the_window(frame, tmp_path):
    frame["day"] = [f"2024-01-{1 + row // 10:02}" for row in range(60)]
    options = {"window": "1d", "as_of": "2024-01-03T01:00-08:00"}
    assert_holds(frame, frame[10:20], time_column="day", **options)
    assert_holds(write_days(frame, tmp_path), frame[10:20], **options)
    for log, column in ((frame, "day"), (tmp_path, None)):
        with pytest.raises(InputError, match="whole days"):
            read_table(log, time_column=column, window="6h", as_of="2024-01-03T12:00")


def test_faults_of_a_window(frame, tmp_path):
    with pytest.raises(EmptyWindowError, match="from 2024-01-01 to 2024-01-06"):
        read_table(write_days(frame, tmp_path), window="7d")
    with pytest.raises(InputError, match="--time-column"):
        read_table(frame, window="7d")
    with pytest.raises(InputError, match="must hold dates"):
        read_table(frame, window="7d", time_column="age")
    frame["at"] = [None] + ["2024-01-01"] * 59
    with pytest.raises(InputError, match="'at' is missing in 1 row"):
        read_table(frame, window="1d", time_column="at", as_of="2024-01-02")


@pytest.mark.parametrize(
    ("log", "words"),
    [
        ("{}/lgo.csv", "Did you mean 'log.csv'"),
        ("{}/*.tsv", "No file matches"),
        ("{}/empty", "no data file"),
        (["{}/log.csv", "{}"], "count twice"),
        ([], "empty"),
    ],
)
def test_paths_that_name_no_log(log, words, frame, tmp_path):
    frame.to_csv(tmp_path / "log.csv")
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match=words):
        read_table(
            log.format(tmp_path) if isinstance(log, str) else [p.format(tmp_path) for p in log]
        )


def test_many_actions_make_smaller_shards():
    frame = make_frame(100_000).assign(arm=np.arange(100_000) % 500)
    log, rows = read_table(frame, propensity="p")
    assert max(shard.rows for shard in log.shards) * 500 <= limits.SHARD_CELLS
    assert rows.reward.tolist() == frame["gain"].tolist()


def test_an_identifier_keeps_only_its_recurring_levels_however_it_is_cut(monkeypatch):
    towns = [f"id{row}" if row % 10 else f"big{row % 30}" for row in range(12_000)]
    frame = make_frame(12_000).assign(town=towns)
    for rows in (12_000, 1_000):
        monkeypatch.setattr(limits, "SHARD_ROWS", rows)
        log, _ = read_table(frame)
        assert log.schema.encoding.levels[1] == ("big0", "big10", "big20")
        assert "many_levels" in codes(log)


def test_too_many_actions_or_features():
    with pytest.raises(InputError, match="5,000 different actions"):
        read_table(make_frame(5001).assign(arm=range(5001)))
    with pytest.raises(InputError, match="2,001 features; the limit is 2,000"):
        read_table({"x": np.zeros((2, 2001)), "arm": [0, 1], "gain": [0, 1]}, features="x*")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: "arm,gain\n" + "a" * (17 << 20), "limit of 16 MB"),
        (lambda: "a" * (17 << 20), "limit of 16 MB"),
        (lambda: "arm,gain" + ",x" * 20_000 + "\n", "limit is 20,000"),
        (lambda: '{"arm":"a","gain":1}\n{"x":' + "[" * 10**5 + "]" * 10**5 + "}", "nested"),
        (lambda: '{"arm":"a","gain":1}\n' + '{"x":' * 100 + "1" + "}" * 100, "nested"),
    ],
)
def test_text_past_a_limit(make, words, tmp_path):
    with pa.output_stream(tmp_path / "log.zst") as stream:
        stream.write(make().encode())
    with pytest.raises(InputError, match=words):
        read_table(tmp_path / "log.zst", features="")


def test_a_workbook_with_too_many_cells_is_refused_before_they_are_allotted(tmp_path):
    book = openpyxl.Workbook()
    for place in range(1, 7101):
        book.active.cell(place, place, 1)
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="7,100 rows by 7,100 columns"):
        read_table(tmp_path / "log.xlsx")


@pytest.mark.parametrize("sep", [";", "\t"])
@pytest.mark.parametrize(("shown", "expected"), [("0,5", 1234), ("0.5", 1.234)])
def test_files_that_are_alike_share_their_decimal_mark(sep, shown, expected, tmp_path):
    (tmp_path / "1.csv").write_text(f"arm{sep}gain\na{sep}1.234\n")
    (tmp_path / "2.csv").write_text(f"arm{sep}gain\na{sep}{shown}\n")
    assert read_table(tmp_path, features="")[1].reward.tolist() == [expected, 0.5]


def test_days_that_have_not_arrived_draw_a_warning(frame, tmp_path):
    write_days(frame, tmp_path)
    assert not codes(read_table(tmp_path, window="3d", as_of="2024-01-07")[0])
    assert codes(read_table(tmp_path, window="3d", as_of="2024-01-08")[0]) == {"window_gaps"}
