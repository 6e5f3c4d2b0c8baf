"""Delimited text as databases, shells and R write it: every row is read, or the cause is named."""

import csv

import numpy as np
import pandas as pd
import pytest
from inputs.reading import assert_holds, decoded, make_frame, read_table

import dropel
from dropel import InputError
from dropel_tasks.data.formats import cutting


def saved(tmp_path, text, name="log"):
    (tmp_path / name).write_text(text, newline="")
    return tmp_path / name


def with_notes(notes):
    arms = np.resize(["a", "b"], len(notes))
    return pd.DataFrame({"town": notes, "arm": arms, "gain": np.arange(len(notes)) + 0.5})


def unquoted(frame, mark):
    return "".join(mark.join(map(str, row)) + "\n" for row in [frame.columns, *frame.to_numpy()])


STRAY = [
    ['"great', "ok", 'tv 55"', "fine"],
    ["ok", '"great', 'tv 55"'],
    ['"great', "ok", "fine"],
    ["ok", "fine", '"great'],
    ['"great" he said', "ok"],
    ['"', "ok", '"', '"so" so', "fine"],
    ["ok"] * 300 + ['"great', "ok", 'tv 55"'] + ["fine"] * 50,
]


@pytest.mark.parametrize("notes", STRAY, ids=range(len(STRAY)))
@pytest.mark.parametrize("mark", "\t|")
@pytest.mark.parametrize("order", ["town arm gain", "arm town gain", "arm gain town"])
def test_stray_quotes_in_unquoted_text_are_text(notes, mark, order, tmp_path, monkeypatch):
    monkeypatch.setattr(cutting, "_BLOCK", 256)
    frame = with_notes(notes)[order.split()]
    log = assert_holds(saved(tmp_path, unquoted(frame, mark)), frame, features="town")
    assert log.description["detected"][0]["quoting"] == "none"


@pytest.mark.parametrize("mark", ",;")
def test_rows_that_quotes_would_join_are_refused_until_an_option_settles_it(mark, tmp_path):
    frame = with_notes(["first", *STRAY[0]])
    path = saved(tmp_path, unquoted(frame, mark))
    with pytest.raises(InputError, match=r"line 3: a quotation mark .* line 5.*--quoting none"):
        read_table(path, features="town", drop_bad_rows=True)
    assert_holds(path, frame, features="town", quoting="none")
    assert len(read_table(path, features="town", quoting="standard")[1]) == 3


def test_a_stray_quote_among_true_ones_hides_no_row(tmp_path):
    path = saved(tmp_path, 'town,arm,gain\n"x, y",a,1\n"great,b,2\nok,a,3\n"z",b,4\n')
    with pytest.raises(InputError, match="line 3: a quotation mark"):
        read_table(path, features="town")


@pytest.mark.parametrize("mark", ",\t")
def test_true_quotes_keep_their_line_breaks(mark, tmp_path):
    frame = with_notes(["12 Main St,\nOslo, NO", 'the "best"', "a\tb\nc", "C:\\dir\\", 'x\\"y'])
    frame = frame[["arm", "town", "gain"]]
    path = saved(tmp_path, frame.to_csv(sep=mark, index=False))
    assert "quoting" not in assert_holds(path, frame, features="town").description["detected"][0]


@pytest.mark.parametrize(
    ("mark", "options"),
    [
        (",", {"doublequote": False, "quoting": csv.QUOTE_NONNUMERIC}),  # Spark, R
        (",", {"quoting": csv.QUOTE_NONE}),  # Hive
        ("|", {"quoting": csv.QUOTE_NONE}),  # Redshift
        ("\t", {"quoting": csv.QUOTE_NONE, "quotechar": None}),  # MySQL
    ],
)
def test_backslash_escapes(mark, options, tmp_path, request):
    frame = with_notes(["ok", f"a{mark}b", 'tv 55"', "two\nlines", '"hi", I said', "C:\\"] * 4)
    path = saved(tmp_path, frame.to_csv(sep=mark, index=False, escapechar="\\", **options))
    assert_holds(path, frame, features="town")
    request.getfixturevalue("small_shards")
    assert_holds(path, frame, features="town")


def test_a_stray_quote_among_escapes_hides_no_row(tmp_path):
    path = saved(tmp_path, 'town\tarm\tgain\n"a\\\tb\ta\t0.5\n55"\tb\t1.5\n')
    assert_holds(path, with_notes(['"a\tb', '55"']), features="town")


@pytest.mark.parametrize("end", ["", "(2 rows)\n"])
def test_a_null_stays_one_among_escapes(end, tmp_path):
    path = saved(tmp_path, "town,arm,gain\nx\\,y,a,1\n\\N,b,2\n" + end)
    towns = decoded(*read_table(path, features="town"))["town"]
    assert towns[0] == "x,y" and towns.isna()[1]


SHELLS = {
    "psql -A": "age|arm|gain\n30|a|1.5\n41|b|-2\n(2 rows)\n",
    "psql -F,": "age,arm,gain\r\n30,a,1.5\r\n41,b,-2\r\n(2 Zeilen)\r\n",
    "psql": " age | arm | gain \n-----+-----+------\n  30 | a   |  1.5\n  41 | b   |   -2\n"
    "(2 rows)\n\n",
    "sqlcmd": "age,arm,gain\n---,---,----\n30,a,1.5\n41,b,-2\n\n(2 rows affected)\n",
    "mysql": "+-----+-----+------+\n| age | arm | gain |\n+-----+-----+------+\n"
    "|  30 | a   |  1.5 |\n|  41 | b   |   -2 |\n+-----+-----+------+\n2 rows in set (0.00 sec)\n",
    "R": '"age" "arm" "gain"\n"1" 30 "a" 1.5\n"2" 41 "b" -2\n',
    "R, tabs": '"age"\t"arm"\t"gain"\n"Ann"\t30\t"a"\t1.5\n"Bo"\t41\t"b"\t-2\n',
    "R, commas": '"age","arm","gain"\n"7",30,"a",1.5\n"3",41,"b",-2\n',
    "trailing commas": '"arm","age","gain"\n"a",30,1.5,\n"b",41,-2,\n',
}


@pytest.mark.parametrize("shell", SHELLS)
def test_tables_as_shells_and_r_print_them(shell, tmp_path):
    path = saved(tmp_path, SHELLS[shell])
    frame = pd.DataFrame({"age": [30, 41], "arm": ["a", "b"], "gain": [1.5, -2]})
    assert not assert_holds(path, frame, features="age").notices
    found = dropel.check(path, backend="serial").to_dict()
    assert found["rows"] == 2 and not found["problems"]
    assert {c["name"]: c["high"] for c in found["columns"]} == {"age": 41, "arm": None, "gain": 1.5}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("arm\tgain\n1\ta\t5\n2\tb\t6\n", "names 2 columns.*row name"),
        ("arm,gain\na,1\nb,2\nSource: sales\n", "reads 'Source: sales'. Is it a note"),
        ("arm,gain\na,1\nb\0,2\n", "line 3 holds a NUL"),
        ('// made today\n{"arm": "a", "gain": 1}\n', "not valid JSON.*line 1"),
        ('arm,x,gain\na,1,1\n"b,5",2\n', "--quoting none"),
    ],
)
def test_the_cause_of_a_misshapen_row_is_named(text, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read_table(saved(tmp_path, text), features="")


@pytest.mark.parametrize("rows", [1, 30])
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}])
def test_a_part_with_no_header_is_named(rows, options, tmp_path):
    frame = make_frame().replace({"a": "arm"})
    saved(tmp_path, frame[:30].to_csv(index=False, **options), "1.csv")
    saved(tmp_path, frame[30:][:rows].to_csv(index=False, header=False, **options), "2.csv")
    words = r"2.csv line 1 holds values .* needs a header"
    with pytest.raises(InputError, match=words):
        read_table(tmp_path)
    with pytest.raises(InputError, match=words):
        dropel.check(tmp_path, backend="serial")


def test_numbers_can_be_names(tmp_path):
    path = saved(tmp_path, "0,1,2\n5,1,7\n6,0,8\n")
    assert dropel.check(path, backend="serial").to_dict()["rows"] == 2
    path = saved(tmp_path, "10,20,30\n5,1,7\n6,0,8\n")
    assert dropel.check(path, header_line=1, backend="serial").to_dict()["rows"] == 2
    assert read_table(path, action="20", reward="30", features="10")[1].reward.tolist() == [7, 8]
