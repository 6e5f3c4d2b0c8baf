"""Whatever is written is read back, and whatever else comes gives a result or an InputError."""

import csv
import json
import os
import random
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from inputs.forms import FORMS
from inputs.reading import COLUMNS, decoded, make_frame, read, read_table

import dropel
from dropel import InputError
from dropel_tasks.data.where import parse_where

ROUNDS = int(os.environ.get("DROPEL_FUZZ_ROUNDS", 100))
seeded = settings(
    max_examples=ROUNDS,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
numbers = st.floats(-1e12, 1e12)
labels = st.text("ab ,;|\t\"'\né日", max_size=6).map(lambda text: f"x{text}y")
events = st.lists(
    st.tuples(
        st.integers(0, 3),
        st.integers(1, 3),
        numbers,
        st.floats(1e-9, 1),
        st.dictionaries(st.sampled_from(["a", "B", "action"]), numbers),
    ),
    min_size=1,
    max_size=20,
)


@seeded
@given(
    st.lists(st.tuples(labels, numbers), min_size=1, max_size=20),
    st.sampled_from(",;\t|"),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_delimited_text_is_read_back(tmp_path, small_shards, records, delimiter, end, encoding):
    with open(tmp_path / "log", "w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter, lineterminator=end).writerows(
            [("arm", "gain"), *records]
        )
    found = decoded(*read_table(tmp_path / "log", features="", decimal="."))
    assert list(found.itertuples(index=False, name=None)) == records


def as_text(format, action, others, cost, probability, features):
    words = " ".join(f"{name}:{value!r}" for name, value in features.items())
    if format == "vw":
        return f"{action + 1}:{cost!r}:{probability!r} |n {words}\n"
    if format == "vw-adf":
        chosen = f"0:{cost!r}:{probability!r} | x\n"
        return f"shared |n {words}\n" + "| x\n" * action + chosen + "| x\n" * others + "\n"
    label = {"_label_cost": cost, "_label_probability": probability, "_labelIndex": action}
    return (
        json.dumps({**label, "c": {"n": features, "_multi": [{}] * (action + 1 + others)}}) + "\n"
    )


@seeded
@given(events, st.sampled_from(["vw", "vw-adf", "dsjson"]), st.sampled_from(["\n", "\r\n", "\r"]))
def test_events_are_read_back(tmp_path, small_shards, written, format, end):
    (tmp_path / "log").write_text("".join(as_text(format, *each) for each in written), newline=end)
    log, rows = read(tmp_path / "log")
    actions, others, costs, probabilities, features = zip(*written, strict=True)
    assert log.description["detected"][0]["format"] == format
    np.testing.assert_array_equal(
        [rows.action, -rows.reward, rows.propensity], [actions, costs, probabilities]
    )
    assert set(log.schema.encoding.names) == {f"n^{name}" for each in features for name in each}
    absent = np.nan if format == "dsjson" else 0
    for name, values in zip(log.schema.encoding.names, rows.features.T, strict=True):
        np.testing.assert_array_equal(values, [each.get(name[2:], absent) for each in features])
    if rows.available is not None:
        np.testing.assert_array_equal(rows.available.sum(axis=1), np.add(actions, others) + 1)


@seeded
@given(st.lists(st.sampled_from("age town ( ) = < in is not and or , ' 1 a missing ` !".split())))  # noqa: SIM905
def test_any_condition_is_parsed_or_refused(words):
    with suppress(InputError):
        assert set(parse_where(" ".join(words)).columns)


SPLICES = [b'"', b"\n", b"\r", b",", b"|", b":", b"{", b"}", b"[]", b"null", b"-", b"\xff", b"\0"]
SPLICES += [b"1e999", b"9" * 400, b"NaN", b" ", b"\\ud800", b"true", "٣".encode(), b"\xef\xbb\xbf"]


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        splice = rng.choice([b"", rng.randbytes(1), rng.choice(SPLICES)])
        data[at : at + rng.choice([0, 1, 1, len(splice), 9, len(data) * (rng.random() < 0.2)])] = (
            splice
        )
    return data


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    "csv, german thousands, utf-16, zip, gzip, json lines, parquet, feather, arrow stream, xlsx, "  # noqa: SIM905
    "vw, vw-adf, dsjson".split(", "),
)
def test_a_damaged_file_gives_a_result_or_an_input_error(form, tmp_path):
    rng, path, options = random.Random(form), tmp_path / "log", COLUMNS if form in FORMS else {}
    if form in FORMS:
        whole = FORMS[form](make_frame(6), path).read_bytes()
    else:
        whole = "".join(as_text(form, a, 1, -1.0, 0.5, {"a": 1.5}) for a in range(4)).encode()
    refused = 0
    for turn in range(ROUNDS):
        path.write_bytes(damaged(whole, rng))
        try:
            _, rows = read(path, drop_bad_rows=bool(turn % 2), **options)
            assert np.isfinite(rows.reward).all()
        except InputError:
            refused += 1
        if turn % 5 == 0:
            with suppress(InputError):
                repr(dropel.check(path, backend="serial"))
    assert refused
