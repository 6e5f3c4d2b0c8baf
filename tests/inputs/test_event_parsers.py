"""The bandit formats' parsers, against a plain one; and the columns of the actions' features."""

import json
import random
from collections import Counter

import numpy as np
import pytest
from inputs.plain_events import read_plainly
from inputs.reading import read

from dropel_tasks.data.formats import events, parsed
from dropel_tasks.data.formats.detect import probe_files
from dropel_tasks.data.formats.file import File
from dropel_tasks.data.formats.pieces import Options, Roles
from dropel_tasks.data.labels import spell

WORDS = "a b é a:2 b:-.5 c:+1e2 c:1e999 :3 :0.5 x:y x:y:4 d: k=v k=w a^b 0 :"
HEADS = ["", "", "", " ", "tag", "'t ", "2 ", "3 1 ", "1:2 ", "0:x:1 ", "a:b", "shared ", "sharedé"]
VALUES = [0, 1.5, -2, True, None, "x", " y ", "", "é\n", '"', float("nan"), 1e301, 10**400]
VALUES += [False, float("-inf"), "\\", '\\",', "a,:{[%d", [], {}]


def vw_line(rng, head):
    def section():
        words = [rng.choice(["", "", "n", "m:2", "n^a"]), *rng.choices(WORDS.split(), k=3)]
        return "|" + rng.choice([" ", " ", "  ", "\t", "\u00a0"]).join(words[: rng.randint(1, 4)])

    return head + " ".join(section() for _ in range(rng.choice([0, *[1, 2, 3] * 9])))


def json_value(rng, depth):
    kind = rng.randrange(4 if depth else 1)
    if kind < 2:
        return rng.choice(VALUES)
    if kind == 2:
        return json_object(rng, depth - 1)
    return [json_object(rng, depth - 1) for _ in "ab"] if depth == 1 else rng.choices(VALUES, k=2)


def json_object(rng, depth=2):
    return {key: json_value(rng, depth) for key in rng.sample(["a", "b", "_c", "é"], k=2)}


def record(rng, format):
    label = f"{rng.randint(1, 3)}:{rng.randint(-2, 2)}:0.{rng.randint(1, 9)} "
    if format == "vw":
        return [vw_line(rng, rng.choice(["", "1 ", label, label]) + rng.choice(HEADS))]
    if format == "vw-adf":
        heads = ["shared ", label, "", rng.choice(HEADS)]
        return [*(vw_line(rng, head) for head in heads if rng.random() < 0.8), ""]
    items = [json_object(rng) if rng.random() < 0.9 else 7 for _ in range(rng.randrange(4))]
    event = {"c": json_object(rng) | {"_multi": items}, "_skipLearn": rng.random() < 0.1}
    if rng.random() < 0.9:
        event |= {"_labelIndex": rng.randrange(2), "_label_cost": -1, "_label_probability": 0.5}
    marks = rng.choice([(",", ":"), (", ", ": "), (" ,\t", " : ")])
    line = json.dumps(event, ensure_ascii=rng.random() < 0.5, separators=marks)
    return [rng.choice([line] * 9 + [line[: rng.randrange(len(line))], "7"])]


def probe(path, **options):
    file = File(path.name, str(path), path.stat().st_size, 0)
    return probe_files([file], Options(every_column=True, **options))[0]


def columns(source, *names):
    [piece] = source.pieces
    return {name: c.to_pylist() for name, c in piece.read(names, frozenset()).columns.items()}


def column_of(values, absent):
    if any(isinstance(value, str) for value in values):
        return [*map(spell, values)]
    return [absent if value is None else value for value in values]


@pytest.mark.parametrize("format", ["vw", "vw-adf", "dsjson"])
@pytest.mark.parametrize("seed", range(25))
def test_the_plain_parser_agrees(format, seed, tmp_path, monkeypatch):
    rng = random.Random(seed)
    monkeypatch.setattr(events, "_BLOCK_BYTES", rng.choice([200, 1 << 20]))
    monkeypatch.setattr(events, "_BLOCK_ACTIONS", 20)
    monkeypatch.setattr(parsed, "_TRIED", rng.choice([1, 1000]))
    lines = [line for _ in range(rng.choice([1, 40])) for line in record(rng, format)]
    lines.insert(rng.randrange(len(lines)), rng.choice(["# a remark", " \t"]))
    text = rng.choice(["\n", "\r\n", "\r"]).join(["1:0:1 |" if format == "vw" else "#", *lines])
    (tmp_path / "log").write_bytes(text.encode())
    found = dict(read_plainly(text, format))
    faults = {line: each for line, each in found.items() if isinstance(each, str)}
    kept = {line: e for line, e in found.items() if line not in faults and "action" in e}
    counts = Counter(name for event in kept.values() for name in event["features"])
    actions = [action for event in kept.values() for action in event["actions"]]
    own = {f"_action|{name}": name for action in actions for name in action}
    fields = ("action", "cost", "probability", "offered", "listed")

    source = probe(tmp_path / "log", format=format)
    [piece] = source.pieces
    batch = piece.read((*fields, *counts, *own), frozenset())
    assert dict(zip(source.roles.features, source.roles.counts, strict=True)) == counts
    assert [*map(batch.locate, range(batch.rows))] == [*kept]
    assert batch.skipped == len(found) - len(kept) - len(faults)
    assert sum(problem.count for problem in batch.problems) == len(faults)
    for problem in batch.problems:
        lines = [line for line, words in faults.items() if words in problem.finding]
        assert [place.number for place in problem.places] == lines[:3]
    for name in fields:
        assert batch.columns[name].to_pylist() == [event.get(name) for event in kept.values()]
    for name in counts:
        values = [event["features"].get(name) for event in kept.values()]
        expected = column_of(values, np.nan if format == "dsjson" else 0)
        np.testing.assert_equal(batch.columns[name].to_pylist(), expected)
    for name, column in ((name, batch.columns[key]) for key, name in own.items()):
        assert column.value_lengths().to_pylist() == [event["offered"] for event in kept.values()]
        expected = column_of([action.get(name) for action in actions], None)
        np.testing.assert_equal(column.flatten().to_pylist(), expected)


ADF = """shared |User age:30
'tea |Item kind=hot price:2 |Brand acme |Words green leaf
0:-1:0.5 cola|Item kind=cold |Brand zest |Words fizz

shared |User age:40
'tea |Item kind=hot price:2.5
"""


def test_the_words_of_actions_are_categories_where_each_has_one(tmp_path):
    (tmp_path / "log").write_text(ADF)
    source = probe(tmp_path / "log")
    roles = source.roles
    assert columns(source, roles.action_id, *roles.action_features) == {
        "_action|^_tag": [["tea", "cola"], ["tea"]],
        "_action|Item^kind=": [["hot", "cold"], ["hot"]],
        "_action|Item^price": [[2, None], [2.5]],
        "_action|Brand^": [["acme", "zest"], [None]],
        "_action|Words^fizz": [[None, 1], [None]],
        "_action|Words^green": [[1, None], [None]],
        "_action|Words^leaf": [[1, None], [None]],
    }
    assert columns(source, "action", "_action|Item^price")["_action|Item^price"] == [[2, None]]
    assert read(tmp_path / "log", features="*^*")[0].schema.encoding.names == ("User^age",)


@pytest.mark.parametrize(
    ("text", "name", "ids"),
    [
        ("shared | s\n| id=a\n| id=b\n", "_action|^id=", ["a", "b"]),
        ("shared | s\n0:1:0.5 event7| id=a\n| id=b\n", "_action|^id=", ["a", "b"]),
        ("shared | s\n0:1:0.5 event7| a\n| b\n", None, None),
        ('{"c":{"_multi":[{"_tag":"a"},{"_tag":7}]}}', "_action|^_tag", ["a", "7"]),
        ('{"_multi":[{"i":{"Id":"a"}},{"i":{"Id":"b"}}]}', "_action|i^Id", ["a", "b"]),
    ],
)
def test_an_id_is_what_every_action_has(text, name, ids, tmp_path):
    (tmp_path / "log").write_text(text)
    source = probe(tmp_path / "log")
    assert source.roles.action_id == name
    assert name is None or columns(source, name) == {name: [ids]}


def test_a_log_keeps_the_commonest_features_of_all_its_files_actions(tmp_path):
    (tmp_path / "1").write_text("".join(f"0:1:1 | w{n}:2 x:1\n\n" for n in range(50)))
    (tmp_path / "2").write_text("0:1:1 | y:1\n\n" * 2)
    roles = Roles.merged([probe(tmp_path / name, format="vw-adf").roles for name in "12"])
    assert len(roles.action_features) == 32
    assert roles.action_features[:2] == ("_action|^x", "_action|^y")


def test_a_piece_is_parsed_once_for_its_names_and_its_rows(tmp_path, monkeypatch):
    calls, parse = [], events._PARSERS["vw-adf"]
    monkeypatch.setitem(events._PARSERS, "vw-adf", lambda *args: calls.append(1) or parse(*args))
    (tmp_path / "log").write_text(ADF)
    assert len(read(tmp_path / "log")[1]) == len(calls) == 1
