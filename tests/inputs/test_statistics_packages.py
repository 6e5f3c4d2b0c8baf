"""The files of Stata, SPSS, SAS and R, and their value labels."""

import gzip
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from inputs.reading import assert_holds, codes, read
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.conversion.to_r import build_r_list, build_r_object
from rdata.parser import RObjectType
from rdata.unparser import unparse_file

import dropel
from dropel import InputError
from dropel.runs.fingerprint import fingerprint_of
from dropel.settings.evaluate import EvaluateSettings

LABELS = {
    "arm": {1: "Treatment", 2: "Control"},
    "sex": {1: "Male", 2: "Female"},
    "age": {99: "Refused"},
    "won": {1: "Yes", 2: "No"},
    "paid": {0: "Unpaid", 1: "Paid"},
}
TRIAL = {"action": "arm", "reward": "paid", "features": "sex", "propensity": 0.5}


def trial(rows=40):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.integers(1, 3, rows) for name in ("arm", "sex", "won")})
    paid = (table["arm"] == table["sex"]).astype(int)
    return table.assign(age=np.resize([30, 40, 99, 60], rows), paid=paid).astype(float)


def with_attributes(vector, **attributes):
    pairs = [
        (build_r_object(RObjectType.SYM, value=_r(np.array([name])).value[0]), value)
        for name, value in attributes.items()
    ]
    return build_r_object(
        vector.info.type, value=vector.value, attributes=build_r_list(pairs), is_object=True
    )


def _r(value):
    return convert_python_to_r_object(value)


def write_r(path, table, attributes):
    """`attributes` are those of some columns, which rdata's writer has no way to give."""
    saved = convert_python_to_r_data(table)
    for name, own in attributes.items():
        at = list(table).index(name)
        saved.object.value[at] = with_attributes(saved.object.value[at], **own)
    unparse_file(path, saved)


def haven(labels):
    named = with_attributes(_r(np.array([*labels], float)), names=_r(np.array([*labels.values()])))
    return {"labels": named, "class": _r(np.array(["haven_labelled", "vctrs_vctr", "double"]))}


def labelled(folder, format, table=None, labels=LABELS):
    table, path = trial() if table is None else table, folder / f"trial.{format}"
    labels = {name: own for name, own in labels.items() if name in table}
    if format == "dta":
        table.to_stata(path, write_index=False, value_labels=labels, version=118)
    elif format == "xpt":
        pyreadstat.write_xport(table, path)
    elif format == "sav":
        pyreadstat.write_sav(table, path, variable_value_labels=labels)
    else:
        write_r(path, table, {name: haven(own) for name, own in labels.items()})
    return path


WRITERS = {
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "old dta": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "dta.gz": lambda table, path: table.to_stata(path, write_index=False, compression="gzip"),
    "sav": pyreadstat.write_sav,
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "rds": lambda table, path: rdata.write_rds(path, table),
    "text rds": lambda table, path: rdata.write_rds(path, table, file_format="ascii"),
    "rda": lambda table, path: rdata.write_rda(path, {"log": table}, compression="xz"),
    "bz2 rda": lambda table, path: rdata.write_rda(path, {"log": table}, compression="bzip2"),
}


@pytest.mark.parametrize("format", WRITERS)
def test_each_format_is_known_by_its_content(format, frame, tmp_path, small_shards):
    WRITERS[format](frame.astype({"town": object, "arm": object}), tmp_path / "log")
    assert len(assert_holds(tmp_path / "log", frame).shards) > 1


@pytest.mark.parametrize("format", ["dta", "sav", "rds"])
def test_labels_name_actions_and_levels_and_codes_are_rewards(format, tmp_path, small_shards):
    table = trial()
    log, rows = read(labelled(tmp_path, format), **TRIAL)
    assert log.schema.actions == ("Control", "Treatment") and not log.notices
    assert rows.action.tolist() == (table["arm"] == 1).tolist()
    assert rows.reward.tolist() == table["paid"].tolist()
    levels = np.array(log.schema.encoding.levels[0])[rows.features[:, 0].astype(int)]
    assert levels.tolist() == table["sex"].map(LABELS["sex"]).tolist()


def test_an_action_answers_to_its_code_too(tmp_path):
    table = trial().assign(rec=1.0, p_1=1.0, p_2=0.0)
    policies = {
        "label": "always:Treatment",
        "code": "always:1",
        "column": "action:rec",
        "prefix": "probs:p_",
        "function": lambda rows: np.ones(len(rows), int),
    }
    settings = TRIAL | {"propensity": 0.25, "propensity_of": 1}
    log, rows = read(labelled(tmp_path, "dta", table), policies, **settings)
    for policy in log.policies.values():
        assert policy.choose(rows).probabilities.tolist() == [[0, 1]] * len(table)
    assert rows.propensity.tolist() == np.where(table["arm"] == 1, 0.25, 0.75).tolist()


def test_codes_that_may_be_no_amounts_are_named(tmp_path):
    path, table = labelled(tmp_path, "sav"), trial()
    settings = TRIAL | {"reward": "won", "features": "age"}
    log, rows = read(path, **settings)
    assert rows.reward.tolist() == (table["won"] == 1).tolist()
    assert rows.features[:, 0].tolist() == table["age"].tolist()
    assert "Yes was read as 1" in log.notices[0].message and "99 = " in log.notices[1].message
    for missing in ("99", "Refused"):
        log, rows = read(path, **TRIAL | {"features": "age"}, missing_values=missing)
        assert np.isnan(rows.features[:, 0]).tolist() == (table["age"] == 99).tolist()
        assert not codes(log)


def test_codes_that_share_a_label_or_lack_one_stay_apart(tmp_path):
    table = trial().assign(arm=np.resize([1.0, 2, 3, 4], 40), dose=np.resize([1.0, 2], 40))
    labels = {"arm": {1: "Other", 2: "Other", 3: "Pill"}, "dose": {1: "10", 2: "2.5"}}
    log, rows = read(labelled(tmp_path, "dta", table, labels), **TRIAL | {"features": "dose"})
    assert log.schema.actions == ("4", "Other (1)", "Other (2)", "Pill")
    assert rows.features[:2, 0].tolist() == [10, 2.5]


def test_missing_values_that_the_file_declares(tmp_path):
    pyreadstat.write_sav(trial(), tmp_path / "sav", missing_ranges={"age": [{"lo": 90, "hi": 99}]})
    tagged = trial().astype({"age": object}).replace({"age": {99.0: "a"}})
    pyreadstat.write_dta(tagged, tmp_path / "dta", missing_user_values={"age": ["a"]})
    write_r(tmp_path / "rds", trial(), {"age": {"na_values": _r(np.array([99.0]))}})
    for name in ("sav", "dta", "rds"):
        rows = read(tmp_path / name, **TRIAL | {"features": "age"})[1]
        np.testing.assert_equal(rows.features[:4, 0], [30, 40, np.nan, 60])


def test_dates_and_factors(tmp_path):
    days = pd.date_range("2024-03-01", periods=40)
    table = trial().assign(day=days, arm=pd.Categorical(["b", "a"] * 20))
    table.to_stata(tmp_path / "dta", convert_dates={"day": "td"})
    pyreadstat.write_sav(table.assign(day=days.date), tmp_path / "sav")
    counted = table.assign(day=(days - pd.Timestamp(0)).days.astype(float))
    write_r(tmp_path / "rds", counted, {"day": {"class": _r(np.array(["Date"]))}})
    window = {"window": "2d", "as_of": "2024-03-05T01:00-08:00", "time_column": "day"}
    for name in ("sav", "dta", "rds"):
        log, rows = read(tmp_path / name, **TRIAL | {"features": "day"}, **window)
        assert rows.features[:, 0].tolist() == [day.timestamp() for day in days[2:4]]
        assert [log.schema.actions[at] for at in rows.action] == ["b", "a"]


def test_an_r_file_of_several_objects(tmp_path):
    objects = {"note": "x", "other": pd.DataFrame({"z": [1.0]}), "log": trial()}
    rdata.write_rda(path := tmp_path / "log.RData", objects)
    assert read(path, **TRIAL)[0].description["detected"][0]["sheet"] == "log"
    rdata.write_rda(path, objects | {"pilot": trial(10)})
    with pytest.raises(InputError, match=r"objects log, pilot\. Pick one with --sheet"):
        read(path, **TRIAL)
    assert len(read(path, **TRIAL, sheet="pilot")[1]) == 10
    rdata.write_rda(path, {"note": "x"})
    with pytest.raises(InputError, match="holds no data frame"):
        read(path, **TRIAL)


@pytest.mark.parametrize("learned_on", ["labels", "codes"])
def test_a_saved_policy_meets_a_labelled_feature_as_it_learned_it(learned_on, tmp_path):
    table = trial(400)
    path = labelled(tmp_path, "dta", table)
    log = path if learned_on == "labels" else table
    learned = dropel.learn(log, **TRIAL, delta=0, policy_class="tree", depth=1, backend="serial")
    learned.policy.save(saved := tmp_path / "policy.json")
    dropel.apply(saved, labelled(tmp_path, "sav", table), out=tmp_path / "o.csv", backend="serial")
    best = table["sex"].map(LABELS["arm"]) if learned_on == "labels" else table["sex"]
    assert pd.read_csv(tmp_path / "o.csv")["action"].tolist() == best.tolist()
    opened, rows = read(path, {"saved": f"file:{saved}"}, **TRIAL)
    chosen = opened.policies["saved"].choose(rows).probabilities.argmax(1)
    assert chosen.tolist() == (table["sex"] == 1).tolist()


@pytest.mark.parametrize("format", ["dta", "sav", "rds", "xpt"])
def test_a_file_that_is_cut_short_is_refused(format, tmp_path):
    data = labelled(tmp_path, format).read_bytes()
    data = gzip.decompress(data) if format == "rds" else data
    (tmp_path / "short").write_bytes(data[: len(data) - 250])
    with pytest.raises(InputError, match="short cannot be read as a file of"):
        read(tmp_path / "short", **TRIAL)


@pytest.mark.parametrize(("format", "library"), [("sav", "pyreadstat"), ("rds", "rdata")])
def test_a_missing_extra_is_named(format, library, tmp_path, monkeypatch):
    path, stata = labelled(tmp_path, format), labelled(tmp_path, "dta")
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"extra 'stats', or: pip install {library}"):
        read(path, **TRIAL)
    assert len(read(stata, **TRIAL)[1]) == 40


def test_sas_labels_come_from_a_catalogue_beside_the_data(tmp_path, monkeypatch):
    """No Python library writes either file, so pyreadstat's answers are stood in for."""
    about = SimpleNamespace(variable_to_label={"arm": "armf8."})
    monkeypatch.setattr(pyreadstat, "read_sas7bdat", lambda *_, **__: (trial(), about))
    (tmp_path / "log.sas7bdat").write_bytes(bytes(12) + b"\xc2\xea\x81\x60" + bytes(2000))
    (tmp_path / "formats.sas7bcat").write_bytes(b"damaged")
    log = read(tmp_path, **TRIAL)[0]
    assert log.schema.actions == ("1", "2") and codes(log) == {"labelled_codes"}
    catalogue = SimpleNamespace(value_labels={"ARMF": LABELS["arm"]})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalogue))
    assert read(tmp_path, **TRIAL)[0].schema.actions == ("Control", "Treatment")


def test_an_action_that_only_some_files_label_is_named(tmp_path):
    labelled(tmp_path, "dta")
    trial().to_csv(tmp_path / "later.csv", index=False)
    notices = read(tmp_path, **TRIAL)[0].notices
    assert any("some files label 1 as Treatment" in notice.message for notice in notices)


@pytest.mark.parametrize("format", ["dta", "sav", "xpt", "rds"])
def test_the_format_may_be_named(format, tmp_path):
    path = labelled(tmp_path, format)
    assert read(path, **TRIAL, format=format)[1].reward.tolist() == trial()["paid"].tolist()
    with pytest.raises(InputError, match="cannot be read as a file of"):
        read(path, **TRIAL, format="sas7bdat")


def test_a_stored_run_depends_on_the_sas_catalogue(tmp_path):
    (tmp_path / "log.sas7bdat").write_bytes(b"rows")
    settings = EvaluateSettings(log=str(tmp_path / "log.sas7bdat"), policies="uniform", **TRIAL)
    runs = {fingerprint_of("evaluate", settings).run}
    for labels in (b"first", b"other"):
        (tmp_path / "formats.sas7bcat").write_bytes(labels)
        runs.add(fingerprint_of("evaluate", settings).run)
    assert len(runs) == 3
