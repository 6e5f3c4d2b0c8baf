"""Bad rows are refused with their places, dropped only on request, and selected without code."""

import numpy as np
import pandas as pd
import pytest
from inputs.forms import FORMS
from inputs.reading import assert_holds, codes, make_frame, read_table

from dropel import InputError


@pytest.mark.parametrize("column", ["arm", "gain"])
@pytest.mark.parametrize(
    ("form", "place"),
    [
        ("csv", "line 42"),
        ("title", "line 45"),
        ("blank rows", "line 103"),
        ("json lines", "line 41"),
        ("parquet", "row 41"),
        ("xlsx", "row 44"),
        ("pandas", "row 41"),
    ],
)
def test_a_missing_value_is_refused_or_counted(column, form, place, frame, tmp_path, small_shards):
    frame.loc[[40, 50], column] = None
    log = FORMS[form](frame, tmp_path / "log")
    with pytest.raises(
        InputError, match=f"'{column}' is missing in 2 rows: .*{place},.*--drop-bad"
    ):
        read_table(log)
    opened = assert_holds(log, frame.dropna(), drop_bad_rows=True)
    assert opened.description["rows_dropped"] == 2 and "dropped_rows" in codes(opened)


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize(
    ("value", "words"),
    [
        (0, "is 0"),
        (np.nan, "is missing"),
        (1.5, "is above 1"),
        (-0.69, "logarithms"),
        (25, "percentages"),
    ],
)
def test_impossible_propensities(value, words, as_array, frame):
    frame.loc[[4, 9], "p"] = value
    with pytest.raises(InputError, match=words) as caught:
        read_table(frame, propensity=frame["p"].to_numpy() if as_array else "p")
    assert all(part in str(caught.value) for part in ("2 rows", "row 5", "row 10"))
    assert as_array or "'p'" in str(caught.value)


def test_propensities_in_the_wrong_unit_are_never_dropped(frame):
    frame.loc[4, "p"] = 25
    with pytest.raises(InputError, match="percentages"):
        read_table(frame, propensity="p", drop_bad_rows=True)


@pytest.mark.parametrize("given", [0.25, "0.25", "1/4", np.float32(0.25), [0.25] * 60])
def test_a_constant_propensity(given, frame):
    assert (read_table(frame, propensity=given)[1].propensity == 0.25).all()


@pytest.mark.parametrize("given", [0, -1, 50, "0", "1/0", np.nan, [0.5], {}, object()])
def test_a_propensity_that_is_no_probability(given, frame):
    with pytest.raises(InputError, match="propensity"):
        read_table(frame, propensity=given)


def test_a_tiny_propensity_is_kept_as_it_is(frame):
    frame.loc[0, "p"] = 1e-6
    assert read_table(frame, propensity="p")[1].propensity.tolist() == frame["p"].tolist()


@pytest.mark.parametrize(("weights", "words"), [([-1, 1], "negative"), ([0], "0 in every row")])
def test_impossible_weights(weights, words, frame):
    with pytest.raises(InputError, match=words):
        read_table(frame.assign(w=np.resize(weights, 60)), weight="w")


def test_a_cost_is_negated(frame):
    log, rows = read_table(frame, reward=None, cost="gain")
    assert rows.reward.tolist() == (-frame["gain"]).tolist()
    assert (log.schema.reward_min, log.schema.reward_max) == (rows.reward.min(), rows.reward.max())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("arm,gain\na,1\nb,2,3\n", r"line 3 \('3 fields'\)"),
        ("arm,gain\na,1\nb\n", r"line 3 \('1 field'\)"),
        ('arm,gain\na,1\n"b,2\nc,3\n', "never closed"),
        ("arm,gain\na,1\nb,inf\n", "infinite"),
        ("arm,gain\na,2024-01-01\n", "holds dates"),
        ("arm,gain,gain\na,1,2\n", "2 columns named 'gain'"),
        ("arm,gain\n", "no rows"),
        ("", "empty"),
        ('{"arm": "a", "gain": 1}\n{"arm": "a", "ga', "not valid JSON.*line 2"),
        ('{"arm": "a", "gain": [1]}\n', "holds list"),
        ("\x80\x04\x95", "pickle"),
    ],
)
def test_damaged_files(text, words, tmp_path):
    (tmp_path / "log").write_bytes(text.encode("latin-1"))
    with pytest.raises(InputError, match=words):
        read_table(tmp_path / "log", features="")


@pytest.mark.parametrize("form", ["csv", "decimal commas", "parquet", "json lines", "pandas"])
@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("age >= 50.5", "age >= 50.5"),
        ("town = 'Oslo, NO' or AGE < 30", "town == 'Oslo, NO' or age < 30"),
        ("arm in (a, c) and not (p > 0.3)", "arm in ['a', 'c'] and p <= 0.3"),
        ("arm != a and p not in (0.2, 0.25)", "arm != 'a' and p not in [0.2, 0.25]"),
        ("town is not missing and age <> 40", "age != 40"),
    ],
)
def test_where_agrees_with_pandas(form, where, query, tmp_path):
    frame = make_frame(600)
    log = assert_holds(FORMS[form](frame, tmp_path / "log"), frame.query(query), where=where)
    assert log.description["rows_not_selected"] == len(frame) - len(frame.query(query))


def test_bad_rows_that_are_not_selected_do_no_harm(frame):
    frame.loc[frame["arm"] == "a", "gain"] = np.nan
    assert_holds(frame, frame.dropna(), where="arm != a")


@pytest.mark.parametrize(
    "where", ["open('{}', 'w')", "age > open('{}', 'w')", "age >", "(" * 500, "arm = z", "town > 3"]
)
def test_a_condition_is_never_run(where, frame, tmp_path):
    with pytest.raises(InputError):
        read_table(frame, where=where.format(tmp_path / "made"))
    assert not (tmp_path / "made").exists()


def test_arrays_stay_with_their_rows_when_others_are_left_out(frame, small_shards):
    frame.loc[[3, 30], "gain"] = np.nan
    chances = pd.DataFrame({"a": frame["p"], "b": 1 - frame["p"], "c": 0.0})
    options = {"propensity": frame["p"].to_numpy(), "where": "age > 40", "drop_bad_rows": True}
    log, rows = read_table(frame, {"new": chances}, per_action={"q": chances * 2}, **options)
    kept = frame.dropna().query("age > 40")["p"]
    np.testing.assert_allclose(rows.propensity, kept)
    np.testing.assert_allclose(log.policies["new"].choose(rows).probabilities[:, 0], kept)
    np.testing.assert_allclose(rows.arrays["q"][:, 0], 2 * kept)
