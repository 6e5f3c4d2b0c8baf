"""Labels, amounts, times and names are read as they were meant, or refused for the true cause."""

import json
import shlex
import time

import numpy as np
import openpyxl
import pandas as pd
import pytest
from inputs.forms import FORMS
from inputs.reading import assert_holds, codes, make_frame, read_table

import dropel
from dropel import InputError
from dropel.cli import invoke

TEXT = ["csv", "json lines", "xlsx", "parquet", "pandas"]


@pytest.fixture
def regions(frame):
    return frame.assign(town=np.resize(["NA", "EU", "NA", "APAC"], len(frame)))


@pytest.mark.parametrize("form", TEXT)
@pytest.mark.parametrize(
    ("where", "query"),
    [
        ("town in (NA, EU)", "town != 'APAC'"),
        ("TOWN = 'NA' and age > 30", "town == 'NA' and age > 30"),
        ("town != NA", "town != 'NA'"),
    ],
)
def test_a_label_named_in_a_condition_is_kept(form, where, query, regions, tmp_path):
    log = assert_holds(FORMS[form](regions, tmp_path / "log"), regions.query(query), where=where)
    assert not log.notices


def test_a_folder_can_be_named_na(regions, tmp_path):
    for town, rows in regions.groupby("town"):
        (tmp_path / f"town={town}").mkdir()
        rows.drop(columns="town").to_csv(tmp_path / f"town={town}/part.csv", index=False)
    assert_holds(tmp_path, regions.query("town == 'NA'"), where="town = NA")


def test_rows_lost_to_a_word_that_the_condition_does_not_name_are_reported(regions, small_shards):
    log = assert_holds(regions, regions.query("town == 'APAC'"), where="town != EU")
    assert [n.code for n in log.notices] == ["missing_in_where"]
    assert "30 of the rows" in log.notices[0].message
    for where in ("town = EU", "town is not missing and town != EU"):
        assert not read_table(regions, where=where)[0].notices


def test_na_among_numbers_can_still_be_left_out_by_name(frame, tmp_path):
    frame.loc[:9, "age"] = np.nan
    frame.to_csv(tmp_path / "log", na_rep="NA")
    assert_holds(tmp_path / "log", frame.query("age > 40"), where="age != NA and age > 40")


def test_an_action_that_a_policy_names_is_kept(frame):
    frame = frame.replace({"a": "NA"})
    assert read_table(frame, "always:NA")[0].schema.actions == ("NA", "b", "c")
    with pytest.raises(InputError, match="--missing-values ''"):
        read_table(frame, "always:b")


def test_na_is_a_level_of_a_learned_policy_and_passes_through_apply(tmp_path):
    frame = make_frame(400).assign(town=np.resize(["NA", "EU", "EU", "APAC", "NA"], 400))
    frame["arm"] = np.resize(["a", "b"], 400)
    frame["gain"] = ((frame["arm"] == "a") == (frame["town"] == "NA")) * 1.0
    frame["Herbs, Vitamins"] = np.resize(["NA", "null", "x"], 400)
    frame.to_csv(tmp_path / "log", index=False)
    columns = {"action": "arm", "reward": "gain", "features": "town,Herbs, Vitamins"}
    options = {"where": "town in (NA, EU)", "propensity": 0.5, "backend": "serial", "delta": 0}
    policy = dropel.learn(
        tmp_path / "log", **columns, **options, policy_class="tree", policy_features="town"
    ).policy
    out = tmp_path / "out.csv"
    found = dropel.apply(
        policy, tmp_path / "log", out=out, keep="Herbs, Vitamins", backend="serial"
    )
    written = pd.read_csv(out, keep_default_na=False)
    assert set(written["action"][frame["town"] == "NA"]) == {"a"}
    (warning,) = found.to_dict()["warnings"]
    assert "town (20% of rows" in warning["message"]  # APAC alone, which it never saw
    assert written["Herbs, Vitamins"].tolist() == frame["Herbs, Vitamins"].tolist()


def amounts(tmp_path, texts, name="log.csv", column="gain", **others):
    frame = pd.DataFrame({"arm": "a", "gain": 1, **others, column: texts})
    frame.to_csv(tmp_path / name, index=False)
    return tmp_path / name


@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["$(64.15)", "$-", "$1,200.50"], [-64.15, 0, 1200.5]),
        ([" $ (1,064.15)", " $ -   ", " $ 3.00 ", " $-?? "], [-1064.15, 0, 3, 0]),
        (["-   €", "(64,15) €", "(2,50 €)", "- 1.200,50 €"], [0, -64.15, -2.5, -1200.5]),
        (["64.15-", "(5.0)%", "( 2 )"], [-64.15, -0.05, -2]),
    ],
)
def test_accounting_formats(texts, values, tmp_path):
    assert read_table(amounts(tmp_path, texts), features="")[1].reward.tolist() == values


@pytest.mark.parametrize("text", ["$(5", "--5", "-5.0-", "$5€", "5)", "$", "18-"])
def test_a_garbled_amount_is_no_number(text, tmp_path):
    with pytest.raises(InputError, match="is not a number in 1 row"):
        read_table(amounts(tmp_path, ["1", text]), features="")


def test_a_lone_dash_may_be_a_zero(tmp_path):
    with pytest.raises(InputError, match="If a dash stands for zero"):
        read_table(amounts(tmp_path, ["(1.50)", " -   "]), features="")


@pytest.mark.parametrize("column", ["gain", "price"])
def test_units_are_not_pooled_across_files(column, tmp_path):
    amounts(tmp_path, ["$10", "$12"], "1.csv", column)
    amounts(tmp_path, ["3", "¥1500"], "2.csv", column)
    options = {"features": "price" * (column == "price"), "drop_bad_rows": True}
    words = r"mixes the units \$ and ¥.*1.csv line 2 \('\$10'\).*2.csv line 3 \('¥1500'\)"
    with pytest.raises(InputError, match=words):
        read_table(tmp_path, **options)
    found = dropel.check(tmp_path, action="arm", reward="gain", **options, backend="serial")
    assert [problem["code"] for problem in found.to_dict()["problems"]] == ["mixed_units"]


@pytest.mark.parametrize("rows", [2, 14])
def test_one_unit_can_be_selected_from_one_file(rows, tmp_path, small_shards):
    path = amounts(tmp_path, ["$10"] * rows + ["¥1500"], land=["US"] * rows + ["JP"])
    with pytest.raises(InputError, match="mixes the units"):
        read_table(path, features="", drop_bad_rows=True)
    assert read_table(path, features="", where="land = JP")[1].reward.tolist() == [1500]


def test_amounts_in_two_units_are_not_compared_with_one_bound(tmp_path):
    amounts(tmp_path, ["$10"], "1.csv", "price")
    amounts(tmp_path, ["¥1500"], "2.csv", "price")
    with pytest.raises(InputError, match="'price' mixes the units"):
        read_table(tmp_path, features="", where="price > 100")


def test_a_full_stop_after_an_action_is_pointed_out(frame):
    assert codes(read_table(frame.replace({"c": "b."}))[0]) == {"similar_actions"}


def json_lines(tmp_path, records):
    lines = (json.dumps({"arm": "a", "gain": 1, **record}) + "\n" for record in records)
    (tmp_path / "log").write_text("".join(lines))
    return tmp_path / "log"


@pytest.mark.parametrize("early", [3, 9000])
@pytest.mark.parametrize(
    ("name", "first", "later"),
    [
        ("age", {"age": 1}, {"Age": 2}),
        ("AGE", {"age": 1}, {"Age ": 2}),
        ("größe", {"größe": 1}, {"GRÖSSE": 2}),
        ("user.age", {"user": {"age": 1}}, {"User": {"Age": 2}}),
        ("user.age", {"user": {"age": 1}}, {"user.age": 2}),
    ],
)
def test_a_json_key_that_changes_its_spelling_is_one_column(early, name, first, later, tmp_path):
    path = json_lines(tmp_path, [first] * early + [{}] + [later] * 3)
    found = read_table(path, features=name)[1].features[:, 0]
    np.testing.assert_array_equal(found, [1] * early + [np.nan] + [2] * 3)


def test_json_keys_that_share_a_record_are_two_columns(tmp_path):
    path = json_lines(tmp_path, [{"t": 1, "T": 2}, {"T": 3}])
    found = read_table(path, features="t,T")[1].features
    np.testing.assert_array_equal(found, [[1, 2], [np.nan, 3]])


WINDOW = {"time_column": "at", "window": "1d", "as_of": "2024-03-08T06:30"}
EDGES = 1_709_769_600 + np.array([-1, 0, 86_399, 86_400])  # around 7 March


@pytest.mark.parametrize("form", TEXT)
@pytest.mark.parametrize(
    "times",
    [EDGES, EDGES + 0.5, *(EDGES * 1000**n for n in (1, 2, 3)), 20240306 + np.array([0, 1, 1, 2])],
    ids=["s", "fractions", "ms", "us", "ns", "days"],
)
def test_times_that_are_stored_as_numbers(form, times, tmp_path):
    frame = make_frame(4).assign(at=times)
    assert_holds(FORMS[form](frame, tmp_path / "log"), frame[1:3], **WINDOW)


@pytest.mark.parametrize("odd", [7, 45358, 20241301, 20240307120000])
def test_a_number_that_is_no_time_is_refused(odd):
    with pytest.raises(InputError, match=f"must hold dates or times.*holds '{odd}'"):
        read_table(make_frame(2).assign(at=[EDGES[1], odd]), **WINDOW)


@pytest.mark.parametrize(
    "names", ["age,Herbs, Vitamins", "age,herbs,vitamins", 'age, "Herbs, Vitamins"']
)
def test_a_name_with_a_comma(names, frame):
    frame["Herbs, Vitamins"] = np.resize([1, 2], 60)
    seen = []

    def policy(rows):
        seen.append(list(rows))
        return ["a"] * len(rows)

    options = {"features": names, "categorical": names[4:], "policy_columns": names}
    log, rows = read_table(frame, policy, where="'Herbs, Vitamins' > 0", **options)
    assert log.description["features"] == {"age": "number", "Herbs, Vitamins": "text"}
    log.policies["policy"].choose(rows)
    assert seen[-1] == ["age", "Herbs, Vitamins"]


def test_columns_win_over_a_name_that_joins_them(frame):
    frame["age,town"] = 1
    assert read_table(frame)[0].schema.encoding.names == ("age", "town")
    assert read_table(frame, features="'age,town'")[0].schema.encoding.names == ("age,town",)


def test_the_suggested_command_can_name_a_column_with_a_comma(frame, tmp_path, capsys):
    frame.rename(columns={"gain": "reward", "town": "Herbs, Vitamins"}).to_csv(tmp_path / "log")
    words = shlex.split(dropel.check(tmp_path / "log", backend="serial").to_dict()["command"])
    assert invoke(["check", *words[2 : words.index("--policy")], "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)["input"]["features"]) == [
        "age",
        "Herbs, Vitamins",
    ]


@pytest.mark.parametrize("prefix", ["v", "group_", "item "])
def test_columns_with_no_telling_names_get_placeholders(prefix, tmp_path):
    dummies = np.random.default_rng(0).integers(0, 2, (50, 30))
    pd.DataFrame(dummies).add_prefix(prefix).to_csv(tmp_path / "log", index=False)
    result = dropel.check(tmp_path / "log", backend="serial")
    found = result.to_dict()
    assert "--action ACTION_COLUMN --reward REWARD_COLUMN --features A,B" in found["command"]
    assert not found["guessed"] and "fill that in" in " ".join(repr(result).split())
    found = dropel.check(tmp_path / "log", cost=f"{prefix}3", backend="serial").to_dict()
    assert found["placeholders"] == ["action", "features"]
    pd.read_csv(tmp_path / "log").assign(item_id=dummies[:, 0]).to_csv(tmp_path / "log")
    command = dropel.check(tmp_path / "log", backend="serial").to_dict()["command"]
    assert "--action item_id" in command


@pytest.mark.parametrize("cell", ["AU1048576", "XFD1048576", "H70"])
def test_a_stray_far_cell_costs_nothing(cell, frame, tmp_path):
    path = FORMS["xlsx"](frame, tmp_path / "log.xlsx")
    book = openpyxl.load_workbook(path)
    book.active[cell] = "x"
    book.save(path)
    start = time.process_time()
    log = assert_holds(path, frame, header_line=3)
    assert time.process_time() - start < 3
    assert codes(log) == {"stray_cells"} and cell.lstrip("AUXFDH") in log.notices[0].message
    book.active["D900000"], book.active["E900000"] = "a", "oops"
    book.save(path)
    with pytest.raises(InputError, match=r"row 900000 \('oops'\)"):
        read_table(path)
