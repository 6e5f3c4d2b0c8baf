"""An ordinary file reads as a clean one does, or is refused for a stated cause."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from inputs.forms import FORMS
from inputs.reading import assert_holds, codes, decoded, make_frame, read, read_table

from dropel import InputError


def column(tmp_path, values, sep=",", **settings):
    """Reads the values as the one feature of a small file."""
    path = tmp_path / "log.csv"
    pd.DataFrame({"x": values, "arm": "a", "gain": 1}).to_csv(path, index=False, sep=sep)
    log, rows = read_table(path, features="x", **settings)
    return log, decoded(log, rows)["x"]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_rows_whole_and_in_shards(form, frame, tmp_path, request):
    assert_holds(FORMS[form](frame, tmp_path / "log"), frame)
    request.getfixturevalue("small_shards")
    log = assert_holds(FORMS[form](frame, tmp_path / "log"), frame)
    assert len(log.shards) > 5 or form == "xlsx"


@pytest.mark.parametrize("form", ["decimal commas", "german thousands", "spaces", "thousands"])
def test_long_columns_read_as_short_ones_do(form, tmp_path):
    frame = make_frame(1500)
    frame.loc[[3, 900], "age"] = np.nan
    assert_holds(FORMS[form](frame, tmp_path / "log"), frame)


def test_what_was_detected_is_shown(frame, tmp_path):
    path = tmp_path / "log"
    path.write_bytes(("Title\n" + frame.to_csv(sep=";", decimal=",")).encode("cp1252"))
    log = assert_holds(path, frame)
    assert log.description["detected"] == [
        {"format": "csv", "encoding": "cp1252", "delimiter": ";", "header_line": 2, "decimal": ","}
    ]
    assert "encoding_guessed" in codes(log)


def test_detection_can_be_overridden(frame, tmp_path):
    frame["town"] = np.resize(["Łódź", "Brno"], len(frame))
    path = tmp_path / "log"
    text = "age:town:arm:gain:p\n" * 2 + frame.to_csv(sep=":", index=False)
    path.write_bytes(text.encode("cp1250"))
    assert not assert_holds(path, frame, encoding="cp1250", delimiter=":", header_line=3).notices


@pytest.mark.parametrize("repeat", [1, 100])
@pytest.mark.parametrize("word", ["", "NA", "N/A", "null", "NaN", "#N/A", "None", "-", "?", "."])
def test_missing_numbers(word, repeat, tmp_path):
    _, found = column(tmp_path, ["1.5", word, "2", "3", "4", "5"] * repeat)
    np.testing.assert_array_equal(found, [1.5, np.nan, 2, 3, 4, 5] * repeat)


@pytest.mark.parametrize("form", ["csv", "parquet", "json lines", "pandas"])
def test_a_number_can_be_named_as_missing(form, frame, tmp_path):
    marked = frame.assign(age=frame["age"].mask(frame.index < 3, -999))
    frame.loc[:2, "age"] = np.nan
    assert_holds(FORMS[form](marked, tmp_path / "log"), frame, missing_values="-999")


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["TRUE", "false", "True"], [1, 0, 1]),
        (["yes", "No", "Y"], [1, 0, 1]),
        (["12.5%", "100%"], [0.125, 1]),
        (["$1,200.50", "($3.00)", "-$4"], [1200.5, -3, -4]),
        (["−1.5", "+2", "1E3"], [-1.5, 2, 1000]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1970-01-02", "3 Jan 1970", "Jan 4, 1970", "05.01.1970"], np.arange(1, 5) * 86400),
        (["13/01/1970", "02/01/1970"], [12 * 86400, 86400]),
        (["1970-01-01T01:00:00+01:00", "1970-01-01 12:01 AM"], [0, 60]),
    ],
)
def test_spellings_of_numbers_flags_and_dates(texts, values, tmp_path):
    np.testing.assert_allclose(column(tmp_path, texts)[1], values)


@pytest.mark.parametrize(
    ("text", "sep", "option", "readings"),
    [
        ("1,234", ",", "decimal", {".": 1234, ",": 1.234}),
        ("1.234", ";", "decimal", {".": 1.234, ",": 1234}),
        ("01/02/1970", ",", "date_order", {"dmy": 31 * 86400, "mdy": 86400}),
    ],
)
def test_an_ambiguous_value_is_refused_until_an_option_settles_it(
    text, sep, option, readings, tmp_path
):
    with pytest.raises(InputError, match=f"line 2 .'{text}.*--{option.replace('_', '-')}"):
        column(tmp_path, [text], sep)
    for choice, value in readings.items():
        assert column(tmp_path, [text], sep, **{option: choice})[1].tolist() == [value]


def test_labels_keep_their_spelling_and_numbers_are_one_action_in_any_type(tmp_path):
    (tmp_path / "1.csv").write_text("arm,gain\n007,1\n7,2\n1.0,3\n")
    (tmp_path / "2.jsonl").write_text('{"arm": "1", "gain": 4}\n{"arm": 1, "gain": 5}\n')
    pd.DataFrame({"arm": [1.0, 7.0], "gain": [6, 7]}).to_parquet(tmp_path / "3.parquet")
    log, rows = read_table(tmp_path, features="")
    assert decoded(log, rows)["arm"].tolist() == ["007", "7", "1", "1", "1", "1", "7"]
    assert "similar_actions" in codes(log)


@pytest.mark.parametrize(
    "labels", [[0, 1000, 2000], ["a", "ab", "abc"], [-2, 9, 10], [0.1, 0.25, 3.0], [False, True]]
)
def test_any_labels_are_coded_in_order_and_returned(labels, frame):
    places = np.arange(len(frame))[::-1] % len(labels)
    log, rows = read_table(frame.assign(arm=np.array(labels)[places]))
    assert rows.action.tolist() == places.tolist()
    assert list(log.schema.labels) == labels


@pytest.mark.parametrize("form", ["csv", "json lines"])
def test_a_type_that_widens_late_is_not_narrowed(form, tmp_path):
    frame = make_frame(8000).astype({"age": object, "gain": object})
    frame.loc[:7990, ["age", "gain"]] = 1
    assert_holds(FORMS[form](frame, tmp_path / "log"), frame.astype({"age": float, "gain": float}))


def test_a_json_field_that_starts_late_is_found(tmp_path):
    path = tmp_path / "log.jsonl"
    path.write_text('{"arm": "a", "gain": 1}\n' * 15000 + '{"arm":"a","gain":1,"user":{"age":3}}')
    ages = read_table(path, features="user.age")[1].features[:, 0]
    assert np.isnan(ages[:-1]).all() and ages[-1] == 3


def test_text_among_numbers_is_refused_where_levels_would_lose_them(tmp_path, small_shards):
    values = [*map(str, range(400)), "unknown"]
    with pytest.raises(InputError, match=r"mostly numeric.*line 402 \('unknown'\)"):
        column(tmp_path, values)
    assert column(tmp_path, values, missing_values="unknown")[1].iloc[399] == 399
    log, found = column(tmp_path, values[-20:])
    assert found.tolist() == values[-20:] and "mixed_feature" in codes(log)


def test_numbers_can_be_named_as_categories(tmp_path):
    assert column(tmp_path, ["01234", "1234"], categorical="x")[1].tolist() == ["01234", "1234"]


def test_quoted_line_ends_and_repeated_headers(frame, tmp_path, small_shards):
    frame["town"] = np.resize(['a\n"b"', "c,\nd", "e"], len(frame))
    path = tmp_path / "log.csv"
    path.write_text(frame[:25].to_csv(index=False) + frame[25:].to_csv(index=False))
    assert_holds(path, frame)


def test_a_wrong_name_gets_a_suggestion_and_all_are_listed(frame):
    with pytest.raises(InputError, match=r"(?s)Did you mean 'town'.*Did you mean 'gain'"):
        read_table(frame, reward="gian", features="twon")


def test_features_are_required_and_the_candidates_listed(frame):
    with pytest.raises(InputError, match=r"candidates are: age, town, p\."):
        read(frame, action="arm", reward="gain")


def test_patterns_pass_over_columns_that_have_another_part(frame):
    frame = frame.assign(pi_a=1.0, pi_b=0.0, x10=0, x9=0)
    log, _ = read_table(frame, "probs:pi_", features="*", propensity="p")
    assert log.schema.encoding.names == ("age", "town", "x9", "x10")


def test_the_outcome_is_never_a_feature(frame):
    log, _ = read_table(frame, features="age,GAIN")
    assert log.schema.encoding.names == ("age",) and "'GAIN'" in log.notices[0].message


def test_a_matrix_in_a_dict_becomes_numbered_columns(frame):
    matrix = np.arange(120.0).reshape(60, 2)
    _, rows = read_table({"x": matrix, "arm": frame["arm"], "gain": frame["gain"]}, features="x*")
    np.testing.assert_array_equal(rows.features, matrix)


def test_the_sheet_is_found_by_its_columns_or_must_be_named(frame, tmp_path):
    path = tmp_path / "log.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["see the next sheet"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="May")
    assert_holds(path, frame)
    book = openpyxl.load_workbook(path)
    book.copy_worksheet(book["May"])["E3"] = "oops"
    book.save(path)
    with pytest.raises(InputError, match=r"May, May Copy.*--sheet"):
        read_table(path)
    assert_holds(path, frame, sheet="may")
    with pytest.raises(InputError, match=r"row 3 \('oops'\)"):
        read_table(path, sheet="May Copy")


def test_a_cluster_is_the_same_unit_in_any_type(frame, tmp_path):
    users = np.random.default_rng(0).integers(0, 10**6, 1200)
    frame = make_frame(1200)
    forms = [users, users.astype(float), users.astype(str), [f" {user}.0" for user in users]]
    units = [read_table(frame.assign(user=form), cluster="user")[1].unit for form in forms]
    assert all((unit == units[0]).all() for unit in units)
    assert len({*zip(users, units[0], strict=True)}) == len({*users}) == len({*units[0]})


def test_one_stray_byte_does_not_turn_utf8_into_a_code_page(frame, tmp_path):
    (tmp_path / "log").write_bytes(frame.to_csv(index=False).encode() + b"1,K\xf6ln,a,1,1\n")
    with pytest.raises(InputError, match="line 62 is not UTF-8"):
        read_table(tmp_path / "log")


def test_text_that_looks_alike_is_alike(tmp_path):
    towns = ["São Paulo", "Sa\u0303o\u00a0Paulo", " São Paulo "]
    assert set(column(tmp_path, towns)[1]) == {"São Paulo"}
    assert column(tmp_path, ["１２．５", "3"])[1].tolist() == [12.5, 3]


def test_numbers_typed_as_text_in_a_sheet_follow_its_decimal_mark(tmp_path):
    frame = pd.DataFrame({"x": ["2.137", 1.234], "arm": "a", "gain": ["0,5", 1.234]})
    _, rows = read_table(FORMS["xlsx"](frame, tmp_path / "log"), features="x")
    assert (rows.features[:, 0].tolist(), rows.reward.tolist()) == ([2137, 1.234], [0.5, 1.234])


def test_a_row_of_totals_is_not_an_action(frame):
    summed = pd.concat([frame, pd.DataFrame({"arm": ["Total"], "gain": [frame["gain"].sum()]})])
    with pytest.raises(InputError, match="totals") as caught:
        read_table(summed)
    assert_holds(summed, frame, where=str(caught.value).split('"')[1])


def test_bins_and_sparse_matrices(frame):
    from scipy import sparse

    log, _ = read_table(frame.assign(age=pd.cut(frame["age"], [0, 50, 100])))
    assert set(log.schema.encoding.levels[0]) == {"(0, 50]", "(50, 100]"}
    given = {"x": sparse.eye(60, format="csr"), "arm": frame["arm"], "gain": frame["gain"]}
    np.testing.assert_array_equal(read_table(given, features="x*")[1].features, np.eye(60))


def test_series_in_different_orders_are_not_paired_by_position(frame):
    with pytest.raises(InputError, match="another order"):
        read_table({"arm": frame["arm"], "gain": frame["gain"][::-1]}, features="")


@pytest.mark.parametrize("orient", ["records", "columns"])
def test_one_json_document_is_not_taken_for_bad_lines(frame, orient, tmp_path):
    frame.to_json(tmp_path / "log.json", orient=orient, indent=2)
    with pytest.raises(InputError, match="Save it as JSON Lines"):
        read_table(tmp_path / "log.json")
