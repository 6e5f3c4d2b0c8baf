"""Delta Lake and Iceberg tables, as their makers' libraries write and change them."""

import base64
import datetime
import json
import shutil
import struct
import sys
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, QueryBuilder, write_deltalake
from inputs.reading import COLUMNS, decoded, read_table
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.expressions import And, GreaterThanOrEqual, LessThan
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.transforms import DayTransform, HourTransform, MonthTransform
from pyiceberg.typedef import Record
from pyiceberg.types import DoubleType, LongType
from pyroaring import BitMap64

import dropel
from dropel import InputError


def as_arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def assert_rows(log, frame, **settings):
    """A table's rows have no order."""
    opened, rows = read_table(log, **settings)
    found = decoded(opened, rows).sort_values("gain", ignore_index=True)
    expected = frame[list(found)].sort_values("gain", ignore_index=True)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    return opened


@pytest.fixture
def catalog(tmp_path):
    catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=(tmp_path / "lake").as_uri())
    catalog.create_namespace("logs")
    yield catalog
    catalog.close()


@pytest.fixture(params=["delta", "iceberg"])
def lake(request, frame, tmp_path, catalog):
    """A table by arm, overwritten, appended to and deleted from: its folder, object and rows."""
    folder = tmp_path / "lake/logs/t"
    old, first, second = map(as_arrow, (frame.assign(gain=-frame.gain), frame[:30], frame[30:]))
    if request.param == "delta":
        for rows, mode in ((old, "error"), (first, "overwrite"), (second, "append")):
            write_deltalake(folder, rows, mode=mode, partition_by=["arm"])
        DeltaTable(folder).optimize.compact()
        DeltaTable(folder).delete("age > 80")
        return folder, DeltaTable(folder), frame[frame.age <= 80]
    table = catalog.create_table("logs.t", old.schema)
    table.update_spec().add_identity("arm").commit()
    table.append(old)
    table.overwrite(first)
    table.append(second)
    table.delete("age > 80")
    return folder, table, frame[frame.age <= 80]


def test_every_way_to_name_a_table_gives_its_current_rows(lake, tmp_path, small_shards):
    folder, table, rows = lake
    (tmp_path / "link").symlink_to(folder)
    every_file = sorted(folder.rglob("*.parquet"))
    globs = [f"{folder}/**/*.parquet", f"{folder}/*", f"{folder}/**"]
    for log in (folder, table, folder.as_uri(), tmp_path / "lake", tmp_path / "link", *globs):
        assert len(assert_rows(log, rows).shards) > 3
    assert assert_rows(every_file, rows).description["files_passed_over"] >= 3
    assert_rows(next(folder.rglob("arm=b")), rows[rows.arm == "b"])
    if (folder / "data").exists():
        assert_rows(folder / "data", rows)
    with pytest.raises(InputError, match="none of its current rows"):
        read_table(min(every_file, key=lambda path: path.stat().st_mtime_ns))
    assert_rows(folder.rename(tmp_path / "moved é"), rows)


def test_a_table_in_a_store(lake, tmp_path, monkeypatch):
    _, _, rows = lake
    store = pyarrow.fs.SubTreeFileSystem(str(tmp_path), pyarrow.fs.LocalFileSystem())

    class Stores:
        @staticmethod
        def from_uri(uri):
            return store, uri.partition("@")[2].partition("?")[0]

    monkeypatch.setattr(pyarrow.fs, "FileSystem", Stores)
    for path in ("lake/logs/t", "lake", "lake/*/t/**/*.parquet", "lake/logs/t/**/*.parquet"):
        uri = f"s3://me:hunter2@{path}?scheme=http&endpoint_override=localhost:9"
        assert "hunter2" not in str(assert_rows(uri, rows).description)


def test_only_the_selected_partitions_are_opened_and_a_lost_file_is_an_error(lake):
    folder, _, rows = lake
    shutil.rmtree(next(folder.rglob("arm=c")))
    chosen = rows[(rows.arm != "c") & (rows.age > 30)]
    log = assert_rows(folder, chosen, where="ARM != c and age > 30")
    assert log.description["files_not_selected"] >= 1
    with pytest.raises(InputError, match=r"arm=c.*cannot be read"):
        read_table(folder, where="arm != c or age > 30")


def test_a_new_version_is_a_new_run(lake, tmp_path):
    folder, table, rows = lake
    options = {**COLUMNS, "policies": "uniform", "estimator": "snips", "propensity": "p"}

    def run():
        dropel.evaluate(folder, delta=0, backend="serial", out=tmp_path / "out", **options)
        result = tmp_path / "out/result.json"
        return json.loads(result.read_text())["input"], result.stat().st_mtime_ns

    first = run()
    assert first[0]["rows_read"] == len(rows) and run() == first
    table.delete("arm = 'c'")  # which writes no data file
    assert run()[0]["rows_read"] == (rows.arm != "c").sum()
    assert dropel.check(table, backend="processes", workers=1).to_dict()["rows"] < len(rows)


def test_refusals_say_what_to_do(lake, monkeypatch):
    folder, table, rows = lake
    with pytest.raises(InputError, match="no fixed order"):
        read_table(folder, propensity=rows.p.to_numpy())
    table.delete()
    with pytest.raises(InputError, match="no rows in the"):
        read_table(folder)
    for library in ("deltalake", "pyiceberg"):
        monkeypatch.setitem(sys.modules, library, None)
    for log in (folder, folder.parent, next(folder.rglob("*.parquet"))):
        with pytest.raises(InputError, match=r"pip install (deltalake|pyiceberg)"):
            read_table(log)


@pytest.mark.parametrize("mapping", ["none", "name", "id"])
def test_delta_columns_are_found_under_any_mapping(mapping, frame, tmp_path):
    rows = as_arrow(frame.assign(user=[{"age": age} for age in frame.age]).drop(columns="age"))
    settings = {"delta.columnMapping.mode": mapping}
    write_deltalake(tmp_path, rows, partition_by=["town"], configuration=settings)
    assert_rows(tmp_path, frame.rename(columns={"age": "user.age"}), features="user.age,town")


def test_a_column_added_to_a_delta_table_is_missing_in_older_rows(frame, tmp_path):
    write_deltalake(tmp_path, as_arrow(frame[:30].drop(columns="age")))
    write_deltalake(tmp_path, as_arrow(frame[30:]), mode="append", schema_mode="merge")
    assert_rows(DeltaTable(tmp_path, version=0), frame[:30], features="town")
    frame.loc[:29, "age"] = np.nan
    assert_rows(tmp_path, frame)


def test_deletion_vectors_are_honoured_and_unknown_features_refused(frame, tmp_path, small_shards):
    write_deltalake(
        tmp_path, as_arrow(frame), configuration={"delta.enableDeletionVectors": "true"}
    )
    log = tmp_path / "_delta_log"
    actions = map(json.loads, (log / f"{0:020}.json").read_text().splitlines())
    added, gone = next(action["add"] for action in actions if "add" in action), [0, 7, 8, 41]
    data = struct.pack("<I", 1681511377) + BitMap64(gone).serialize()
    digits, letters = "0123456789", "abcdefghijklmnopqrstuvwxyz"
    b85 = digits + letters.upper() + letters + "!#$%&()*+-;<=>?@^_`{|}~"
    z85 = digits + letters + letters.upper() + ".-:+=^!/*?&<>()[]{}@%$#"
    text = base64.b85encode(data, pad=True).decode().translate(str.maketrans(b85, z85))
    vector = {"storageType": "i", "pathOrInlineDv": text, "sizeInBytes": len(data)}
    removed = {"remove": {"path": added["path"], "dataChange": True}}
    again = {"add": {**added, "deletionVector": {**vector, "cardinality": len(gone)}}}
    (log / f"{1:020}.json").write_text(f"{json.dumps(removed)}\n{json.dumps(again)}")
    assert_rows(tmp_path, frame.drop(gone))

    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    protocol |= {"readerFeatures": ["later"], "writerFeatures": ["later"]}
    (log / f"{2:020}.json").write_text(json.dumps({"protocol": protocol}))
    with pytest.raises(InputError, match=r"later.*export its current rows"):
        read_table(tmp_path)


def test_iceberg_columns_follow_their_ids(frame, catalog):
    frame["age"] = frame.age.astype("int32")
    old = as_arrow(frame[:30].rename(columns={"gain": "p", "p": "gain"}))
    table = catalog.create_table("logs.t", old.schema)
    table.append(old)
    table.update_schema().delete_column("gain").update_column("age", LongType()).commit()
    table.update_schema().rename_column("p", "gain").commit()
    table.update_schema().add_column("p", DoubleType()).commit()
    table.append(as_arrow(frame[30:]))
    frame.loc[:29, "p"] = np.nan
    assert_rows(table.location(), frame, features="age,town,p")


def test_iceberg_files_that_were_added_from_elsewhere(frame, catalog, tmp_path):
    pq.write_table(as_arrow(frame.rename(columns={"gain": "old"})), tmp_path / "outside.parquet")
    table = catalog.create_table("logs.t", pq.read_schema(tmp_path / "outside.parquet"))
    table.add_files([str(tmp_path / "outside.parquet")])
    table.update_schema().rename_column("old", "gain").commit()
    assert_rows(table.location(), frame)


@pytest.mark.parametrize("transform", [DayTransform(), MonthTransform()], ids=str)
def test_hidden_partitions_of_time_are_pruned(transform, frame, catalog, tmp_path):
    frame["at"] = [datetime.datetime(2024, 1 + row // 20, 1, row % 20) for row in range(60)]
    table = catalog.create_table("logs.t", as_arrow(frame).schema)
    table.update_spec().add_field("at", transform, "period").commit()
    for start in (0, 20, 40):
        rows = as_arrow(frame[start : start + 20])
        pq.write_table(rows, tmp_path / f"{start}.parquet")
        table.add_files([str(tmp_path / f"{start}.parquet")])
    (tmp_path / "0.parquet").unlink()
    assert_rows(table, frame[20:], where="at >= 2024-02-01")
    assert_rows(table, frame[25:], where="not at < 2024-02-01T05:00")
    (tmp_path / "40.parquet").unlink()
    assert_rows(table, frame[20:40], time_column="at", window="1w", as_of="2024-02-08")


@pytest.mark.parametrize("transform", [DayTransform(), HourTransform()], ids=str)
def test_a_window_in_any_zone_holds_the_rows_of_pyicebergs_scan(
    transform, frame, catalog, tmp_path
):
    frame["at"] = pd.date_range("2024-03-06", periods=60, freq="80min", tz="UTC", unit="us")
    frame = frame[16:45]
    table = catalog.create_table("logs.t", as_arrow(frame).schema)
    table.update_spec().add_field("at", transform, "period").commit()
    parts = frame.groupby(frame["at"].dt.floor(str(transform)[0].replace("d", "D")))
    for number, (_, rows) in enumerate(parts):
        pq.write_table(as_arrow(rows), tmp_path / f"{number}.parquet")
    table.add_files([str(path) for path in tmp_path.glob("*.parquet")])
    for zone, hours in (("-08:00", 24), ("+05:30", 24), ("Z", 24), ("-08:00", 6)):
        end = datetime.datetime.fromisoformat(f"2024-03-08T00:00{zone}")
        start = end - datetime.timedelta(hours=hours)
        during = And(GreaterThanOrEqual("at", start.isoformat()), LessThan("at", end.isoformat()))
        rows = table.scan(during).to_pandas()
        for column in (None, "at", "period"):
            window = {"window": f"{hours}h", "as_of": end, "time_column": column}
            assert_rows(table.location(), rows, **window)

    def gaps(as_of):
        log, _ = read_table(table.location(), window="1d", as_of=as_of)
        return [notice for notice in log.notices if notice.code == "window_gaps"]

    assert gaps("2024-03-09T00:00-08:00")
    assert transform == HourTransform() or not gaps("2024-03-08T00:00-08:00")


@pytest.mark.parametrize("place", ["apart", "apart/metadata", "lake/logs/t/versions"])
def test_iceberg_metadata_that_is_kept_elsewhere(place, frame, catalog, tmp_path):
    settings = {"write.metadata.path": (tmp_path / place).as_uri()}
    table = catalog.create_table("logs.t", as_arrow(frame).schema, properties=settings)
    table.append(as_arrow(frame.assign(gain=-frame.gain)))
    table.overwrite(as_arrow(frame))
    folder = tmp_path / "lake/logs/t"
    files = sorted(folder.rglob("*.parquet"), key=lambda path: path.stat().st_mtime_ns)
    for log in (folder, folder / "data", tmp_path / "lake", f"{folder}/**/*.parquet", files):
        with pytest.raises(InputError, match="metadata file that its catalog names"):
            read_table(log)
    for log in (table, table.metadata_location, files[-1]):
        assert_rows(log, table.scan().to_pandas())


def test_plain_files_with_uuids_and_an_export_with_ids_are_no_table(frame, catalog, tmp_path):
    table = catalog.create_table("logs.t", as_arrow(frame).schema)
    table.append(as_arrow(frame))
    for folder, rows in (("plain", as_arrow(frame)), ("export", table.scan().to_arrow())):
        (tmp_path / folder / "data").mkdir(parents=True)
        for start in (0, 30):
            name = uuid.UUID(int=start) if folder == "plain" else start
            pq.write_table(rows[start : start + 30], tmp_path / folder / f"data/{name}.parquet")
        assert_rows(tmp_path / folder, frame)


@pytest.mark.parametrize("place", ["apart", "lake/logs/t/versions"])
def test_iceberg_metadata_that_has_moved_is_not_passed_in_silence(place, frame, catalog, tmp_path):
    table = catalog.create_table("logs.t", as_arrow(frame).schema)
    table.append(as_arrow(frame[:10]))
    table.overwrite(as_arrow(frame[:20]))
    folder = tmp_path / "lake/logs/t"
    for file in folder.rglob("*.parquet"):
        file.touch()  # as in a copy
    assert not assert_rows(folder, frame[:20]).description.get("files_passed_over")

    moved = {"write.metadata.path": (tmp_path / place).as_uri()}
    table.transaction().set_properties(moved).commit_transaction()
    table.overwrite(as_arrow(frame))
    if place == "apart":
        (notice,) = [n for n in read_table(folder)[0].notices if n.code == "files_passed_over"]
        (current,) = table.scan().plan_files()
        assert current.file.file_path.removeprefix("file://") in notice.message
    else:
        with pytest.raises(InputError, match=r"It may be versions/00004"):
            read_table(folder)


@pytest.mark.parametrize("mapping", ["none", "name", "id"])
def test_a_delta_table_with_an_unused_variant_column(mapping, frame, tmp_path):
    parts = pa.struct([pa.field(name, pa.binary(), False) for name in ("metadata", "value")])
    nulls = pa.array([{"metadata": b"\x01\x00\x00", "value": b"\x00"}] * len(frame), parts)
    write_deltalake(
        tmp_path,
        as_arrow(frame).append_column("payload", nulls),
        configuration={"delta.columnMapping.mode": mapping},
    )
    commit = tmp_path / f"_delta_log/{0:020}.json"
    actions = {k: v for line in commit.open() for k, v in json.loads(line).items()}
    schema = json.loads(actions["metaData"]["schemaString"])
    schema["fields"][-1]["type"] = "variant"
    actions["metaData"]["schemaString"] = json.dumps(schema)
    features = ["variantType", *["columnMapping"] * (mapping != "none")]
    actions["protocol"] = {"minReaderVersion": 3, "minWriterVersion": 7}
    actions["protocol"] |= {"readerFeatures": features, "writerFeatures": features}
    commit.write_text("\n".join(json.dumps({key: value}) for key, value in actions.items()))

    query = QueryBuilder().register("t", DeltaTable(tmp_path))
    scanned = pa.table(query.execute(f"select {', '.join(frame)} from t").read_all())
    assert len(scanned) == len(frame)
    assert_rows(tmp_path, scanned.to_pandas())


def test_iceberg_position_deletes(frame, catalog, tmp_path, small_shards, monkeypatch):
    table = catalog.create_table("logs.t", as_arrow(frame).schema)
    table.append(as_arrow(frame))
    (task,) = table.scan().plan_files()
    path, own = tmp_path / "deletes.parquet", task.file.file_path
    pq.write_table(pa.table({"file_path": ["other", own, own], "pos": [1, 3, 50]}), path)
    deletes = DataFile.from_args(
        content=DataFileContent.POSITION_DELETES,
        file_path=str(path),
        file_format=FileFormat.PARQUET,
        partition=Record(),
        record_count=3,
        file_size_in_bytes=path.stat().st_size,
    )
    task.delete_files = {deletes}  # pyiceberg plans such files, but writes none
    monkeypatch.setattr(type(table.scan()), "plan_files", lambda scan: [task])
    assert_rows(table.location(), frame.drop([3, 50]))


def test_an_iceberg_folder_that_held_two_tables_is_refused(frame, catalog):
    for parts in ([frame[:10]] * 3, [frame]):
        table = catalog.create_table("logs.t", as_arrow(frame).schema)
        for part in parts:
            table.append(as_arrow(part))
        catalog.drop_table("logs.t")
    with pytest.raises(InputError, match="which version"):
        read_table(table.location())
    assert_rows(table.metadata_location, frame)


@pytest.mark.parametrize(
    ("kind", "marks", "data"),
    [
        ("Hudi", [".hoodie/hoodie.properties"], "x=1/a.parquet"),
        ("Paimon", ["schema/schema-0"], "bucket-0/a.parquet"),
        ("Hive transactional", [], "delta_0000001_0000001_0000/a.parquet"),
        ("Delta Lake", ["_delta_log/00000000000000000000.json"], "x=1/a.parquet"),
        ("Iceberg", ["metadata/v1.metadata.json"], "data/a.parquet"),
    ],
)
def test_no_table_is_read_as_a_plain_folder(kind, marks, data, frame, tmp_path):
    for name in (*marks, data):
        (tmp_path / "t" / name).parent.mkdir(parents=True)
        (tmp_path / "t" / name).write_text("damaged")
    frame.to_parquet(file := tmp_path / "t" / data)
    for log in (tmp_path, tmp_path / "t", file.parent, file, f"{tmp_path}/**/*.parquet"):
        with pytest.raises(InputError, match=f"{kind} table"):
            read_table(log)


def test_a_stream_from_spark_holds_only_what_was_committed(frame, tmp_path):
    (tmp_path / "arm=a").mkdir()
    (tmp_path / "_spark_metadata").mkdir()
    for name in ("kept", "failed"):
        frame.drop(columns="arm").to_parquet(tmp_path / "arm=a" / name)
    added = {"path": "s3a://first/home/arm=a/kept", "size": 1, "modificationTime": 1}
    (tmp_path / "_spark_metadata/0").write_text(f"v1\n{json.dumps(added)}")
    assert_rows(tmp_path, frame.assign(arm="a"))


def test_a_loose_file_in_a_tables_folder_is_named(lake):
    folder, _, rows = lake
    rows.to_csv(folder / "march.csv", index=False)
    [passed] = assert_rows(folder, rows).description["first_passed_over"]
    assert passed["name"].endswith("march.csv")
