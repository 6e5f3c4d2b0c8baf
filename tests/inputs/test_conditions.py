"""A value in --where is read as a cell of its column is."""

import datetime

import pandas as pd
import pytest
from inputs.reading import read

from dropel import InputError

MDY = ["7/3/2020", "3/7/2020", "7/4/2020"]
COMMAS = ["1,5", "1.250", "0,25"]
ZONED = ["2020-07-03T23:00-08:00", "2020-07-04T01:00-08:00", "2020-07-03T10:00-08:00"]


def selected(log, where, **settings):
    rows = read(log, action="arm", reward="row", features="", where=where, **settings)[1]
    return rows.reward.astype(int).tolist()


def table(cells):
    return pd.DataFrame({"x": cells, "arm": "a", "row": range(len(cells))})


@pytest.mark.parametrize(
    ("cells", "where", "settings", "rows"),
    [
        (MDY, "x != '7/3/2020'", {"date_order": "mdy"}, [1, 2]),
        (MDY, "x = '07/03/20'", {"date_order": "mdy"}, [0]),
        (MDY, "x >= 7/3/2020", {"date_order": "mdy"}, [0, 2]),
        (MDY, "x > 7/3/2020", {"date_order": "dmy"}, [1, 2]),
        (MDY, "x >= 7/3/2020", {"date_order": "mdy", "cluster": "x"}, [0, 2]),
        (MDY, "x = 20200703", {"date_order": "mdy"}, [0]),
        ([*MDY, "7/13/2020"], "x not in (7/3/2020, 7/4/2020)", {}, [1, 3]),
        ([20200703, 20200307], "x != 2020-07-03", {}, [1]),
        (COMMAS, "x > '1,4'", {}, [0, 1]),
        (COMMAS, "x = 1.250", {}, [1]),
        (COMMAS, "x != '1,50'", {"decimal": ","}, [1, 2]),
        (COMMAS, "x < 1.5", {"decimal": ","}, [2]),
        (["1,234", "2,5"], "x != '1,234'", {}, [1]),
        (["$1,200.50", "$5"], "x > '$1,000'", {}, [0]),
        (["5%", "500%"], "x > 10%", {}, [1]),
        (["1e3", "7"], "x = 1000", {}, [0]),
        (["007", "7"], "x = 7", {}, [1]),
        (["yes", "no"], "x != 1", {}, [1]),
        (["Y", "N"], "x = true", {}, [0]),
        (["F", "N", "M"], "x = F", {}, [0]),
        (ZONED, "x < 2020-07-04", {}, [0, 2]),
        (ZONED, "x < 2020-07-04T00:00Z", {}, [2]),
        (ZONED, "x in ('2020-07-03 23:00', 2020-07-03T18:00Z)", {}, [0, 2]),
    ],
)
def test_in_text(cells, where, settings, rows, tmp_path):
    table(cells).to_csv(tmp_path / "log.csv", sep="\t", index=False)
    assert selected(tmp_path / "log.csv", where, **settings) == rows


def test_in_typed_columns():
    days = table([datetime.date(2020, 7, 3), datetime.date(2020, 3, 7)])
    assert selected(days, "x != '7/3/2020'", date_order="mdy") == [1]
    for where, order in [("x != '7/3/2020'", None), ("x != '13/3/2020'", "mdy")]:
        with pytest.raises(InputError, match=r"cannot read '\d+/3/2020' as a value of 'x'"):
            selected(days, where, date_order=order)
    times = table(pd.to_datetime(ZONED).tz_convert("America/Anchorage"))
    assert selected(times, "x < 2020-07-04") == times["row"][times["x"] < "2020-07-04"].tolist()
    assert selected(table([7, 8]), "x != 007") == [1]


def test_a_partition_is_not_left_out_for_its_spelling(tmp_path):
    for row, day in enumerate(["2020-07-03", "2020-03-07"]):
        (tmp_path / f"day={day}").mkdir()
        table([0]).assign(row=row).to_csv(tmp_path / f"day={day}" / "a.csv", index=False)
    assert selected(tmp_path, "day = 7/3/2020", date_order="mdy") == [0]


@pytest.mark.parametrize("settings", [{}, {"keep": ["x"]}, {"cluster": "x"}])
@pytest.mark.parametrize(
    ("where", "rows"), [("x = Yes", [0, 2]), ("x = 1", [0, 2]), ("x != 1", [1]), ("x > 1", [1])]
)
def test_a_labelled_value_is_its_label_or_its_code(where, rows, settings, tmp_path):
    table([1, 2, 1]).to_stata(tmp_path / "log", value_labels={"x": {1: "Yes", 2: "No"}})
    assert selected(tmp_path / "log", where, **settings) == rows
