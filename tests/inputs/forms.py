"""One frame, saved in each format and spelling. Each function returns what a user would pass."""

import csv
import lzma

import pyarrow as pa


def _csv(change=lambda text: text, encoding="utf-8", **options):
    def save(frame, path):
        path.write_bytes(change(frame.to_csv(index=False, **options)).encode(encoding))
        return path

    return save


def _method(name, **options):
    return lambda frame, path: getattr(frame, name)(path, **options) or path


def _grouped(sep, marks):
    table = str.maketrans(",.", marks)
    return _csv(sep=sep, float_format=lambda value: f"{value:,.2f}".translate(table))


def _header(change):
    return _csv(lambda text: change(text.split("\n", 1)[0]) + "\n" + text.split("\n", 1)[1])


def _arrow_stream(frame, path):
    table = pa.table(frame)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=max(len(frame) // 5, 1))
    return path


def _xlsx(frame, path):
    with open(path, "wb") as file:
        frame.to_excel(file, index=False, startrow=2, startcol=1, engine="openpyxl")
    return path


def _polars(frame, path):
    import polars as pl

    return pl.from_pandas(frame).with_columns(pl.col(pl.String).cast(pl.Categorical))


def _duckdb(frame, path):
    import duckdb

    return duckdb.from_arrow(pa.table(frame))


def _xz(frame, path):
    path.write_bytes(lzma.compress(frame.to_csv(index=False).encode(), preset=0))
    return path


def _packed(codec):
    def save(frame, path):
        with pa.output_stream(path, compression=codec) as stream:
            stream.write(frame.to_csv(index=False).encode())
        return path

    return save


FORMS = {
    "csv": _csv(),
    "tsv": _csv(sep="\t"),
    "bars": _csv(sep="|"),
    "byte-order mark": _csv(encoding="utf-8-sig"),
    "utf-16": _csv(encoding="utf-16", sep="\t"),
    "utf-16 with no mark": _csv(encoding="utf-16-le"),
    "windows code page": _csv(encoding="cp1252"),
    "decimal commas": _csv(sep=";", decimal=","),
    "quoted decimal commas": _csv(decimal=","),
    "thousands": _grouped(",", ",."),
    "german thousands": _grouped(";", ".,"),
    "french thousands": _grouped(";", "\u202f,"),
    "crlf": _csv(lineterminator="\r\n"),
    "cr": _csv(lineterminator="\r"),
    "no last line end": _csv(str.rstrip),
    "all quoted": _csv(quoting=csv.QUOTE_ALL),
    "blank rows": _csv(lambda text: "\n" + text.replace("\n", "\n\n,,,,\n", 30)),
    "title": _csv(lambda text: "Results, by arm\nExported today\n\n" + text),
    "declared delimiter": _csv(lambda text: "sep=;\n" + text, sep=";"),
    "spaces": _csv(lambda text: text.replace("\t", " \t "), sep="\t"),
    "untidy header": _header(lambda line: " " + line.upper().replace(",", " , ")),
    "gzip": _packed("gzip"),
    "bz2": _packed("bz2"),
    "zstd": _packed("zstd"),
    "xz": _xz,
    "zip": _method("to_csv", index=False, compression="zip"),
    "parquet": _method("to_parquet"),
    "feather": _method("to_feather"),
    "arrow stream": _arrow_stream,
    "json lines": _method("to_json", orient="records", lines=True),
    "xlsx": _xlsx,
    "pandas": lambda frame, path: frame,
    "pandas, nullable": lambda frame, path: frame.convert_dtypes(),
    "pandas, objects": lambda frame, path: frame.astype(object),
    "arrow": lambda frame, path: pa.table(frame),
    "polars": _polars,
    "duckdb": _duckdb,
    "arrays": lambda frame, path: {name: frame[name].to_numpy() for name in frame},
    "records": lambda frame, path: frame.to_dict("records"),
    "two frames": lambda frame, path: [frame[:20], frame[20:]],
}
