"""The bandit formats, against what Vowpal Wabbit itself reads in the same lines."""

import json
import random
from collections import Counter

import numpy as np
import pytest
import vowpalwabbit
from inputs.reading import read
from inputs.test_event_parsers import columns, probe

from dropel import InputError

# A chained hash starts from all 32 bits of its key's.
SETTINGS = "--chain_hash -b 32 --sparse_weights --noconstant --quiet"
WORDS = ["Tom", "ann", "é", "k=v", "a:2", "b|c", "_x"]


def json_features(rng, depth=2):
    """Keys say what they hold, so that no column mixes numbers and text."""
    makers = {
        "_text": lambda: rng.choice([" ", "  ", "\t"]).join(
            rng.choices(WORDS, k=rng.randint(0, 3))
        ),
        "n": lambda: rng.choice([0, 1, -2.5, True, False, None]),
        "s": lambda: rng.choice(["red", "blue"]),
        "_ignored": lambda: rng.choice([1, "x", {"n": 1}]),
        "v": lambda: [rng.randint(1, 5), 0.5],
    }
    if depth:
        makers[f"O{depth}"] = lambda: json_features(rng, depth - 1)
        makers[f"L{depth}"] = lambda: [json_features(rng, 0) for _ in range(rng.randint(1, 3))]
    return {key: makers[key]() for key in rng.sample(list(makers), k=3)}


def text_features(rng):
    words = ["a", "b", "é", "a:2", "c:-.5", "d:1e2", "k=v", "z:0"]
    spaces = rng.sample(["", "N", "M:2", "Other"], k=rng.randint(1, 3))
    return " ".join(f"|{space} {' '.join(rng.choices(words, k=3))}" for space in spaces)


def event(rng, format):
    """Its lines, with a label in one of the ways that the format allows."""
    at, cost, chance = rng.randrange(3), rng.randint(-2, 2), rng.choice([0.25, 0.5])
    text = f"{at + 1}:{cost}:{chance}"
    label = {"Action": at + 1, "Cost": cost, "Probability": chance}
    flat = {f"_label_{key}": value for key, value in label.items()}
    if format == "--cb 3":
        return f"{text} {text_features(rng)}"
    if format == "--cb_adf":
        lines = [f"{text * (place == at)} {text_features(rng)}" for place in range(3)]
        return "\n".join([f"shared {text_features(rng)}", *lines])
    if format == "--cb 3 --json":
        own = rng.choice([flat, {"_label": label}, {"_label": text}])
        return json.dumps(own | json_features(rng))
    context = json_features(rng) | {"_multi": [json_features(rng) for _ in range(3)]}
    if format == "--cb_adf --json":
        return json.dumps(context | flat | {"_labelIndex": at})
    return json.dumps(flat | {"_labelIndex": at, "a": [1, 2, 3], "c": context, "p": [0.5] * 3})


def hashed(workspace, values):
    """Our features as Vowpal Wabbit holds them: the sum of the values at each hash."""
    totals = Counter()
    for name, value in values.items():
        path, _, key = name.removeprefix("_action|").partition("^")
        space = workspace.hash_space(path.rpartition(".")[2] or " ") if path else 0
        if value is None or value != value or key == "_tag":
            continue
        if isinstance(value, str) and (key == "" or key.endswith("=")):
            key, value = key + value, 1
        if key.startswith("s=") or isinstance(value, str):  # a text's hash is chained to its key's
            text, value = (value, 1) if isinstance(value, str) else (key[2:], value)
            key, space = text, workspace.hash_feature("s", space)
        totals[workspace.hash_feature(key, space) % 2**18] += value
    return {place: total for place, total in totals.items() if total}


def held(example):
    totals = Counter()
    for place, value in example.iter_features():
        totals[place % 2**18] += value
    return {place: total for place, total in totals.items() if total}


@pytest.mark.parametrize(
    "format", ["--cb 3", "--cb_adf", "--cb 3 --json", "--cb_adf --json", "--cb_adf --dsjson"]
)
def test_the_features_and_labels_are_those_of_vowpal_wabbit(format, tmp_path):
    rng = random.Random(0)
    events = [event(rng, format) for _ in range(60)]
    (tmp_path / "log").write_text(("\n\n" if format == "--cb_adf" else "\n").join(events), "utf-8")
    source = probe(tmp_path / "log")
    shared, own = source.roles.features, tuple(source.roles.action_counts)
    ours = columns(source, "action", "cost", "probability", *shared, *own)
    workspace = vowpalwabbit.Workspace(f"{format} {SETTINGS}")
    assert len(ours["action"]) == len(events)
    for row, lines in enumerate(events):
        examples = workspace.parse(lines)
        first, *actions = examples if isinstance(examples, list) else [examples]
        assert hashed(workspace, {name: ours[name][row] for name in shared}) == held(first)
        for place, action in enumerate(actions):
            assert hashed(workspace, {name: ours[name][row][place] for name in own}) == held(action)
        labelled = actions[int(ours["action"][row])] if actions else first
        [label] = labelled.get_label(vowpalwabbit.LabelType.CONTEXTUAL_BANDIT).costs
        assert (ours["cost"][row], ours["probability"][row]) == (label.cost, label.probability)
        assert actions or ours["action"][row] == label.action


def service_event(day, text="Tom"):
    label = {"_label_cost": -day, "_label_probability": 0.5, "_labelIndex": day % 2}
    context = {"User": {"_text": text}, "_multi": [{}, {}]}
    return json.dumps(label | {"Timestamp": f"2024-03-0{day}T16:31:29.2460000Z", "c": context})


@pytest.mark.parametrize("checkpoint", ['[{"Offset": 7}]', "[]", "[Checkpoint 7]"])
def test_checkpoints_are_passed_over(checkpoint, tmp_path):
    lines = [checkpoint, service_event(1), checkpoint, service_event(2, "Anna")]
    (tmp_path / "log").write_text("\n".join(lines))
    log, rows = read(tmp_path / "log")
    assert rows.reward.tolist() == [1, 2] and not log.notices
    assert log.schema.encoding.names == ("User^Anna", "User^Tom")


def test_an_array_of_events_is_no_checkpoint(tmp_path):
    (tmp_path / "log").write_text(f"{service_event(1)}\n[{service_event(2)}]\n")
    with pytest.raises(InputError, match="not a JSON object"):
        read(tmp_path / "log")


@pytest.mark.parametrize("start", ['[["offset", 7],\n', '[[{"offset": 7}]\n,'])
def test_an_array_that_starts_with_a_checkpoint_is_refused_as_one(start, tmp_path):
    (tmp_path / "log").write_text(f"{start}{service_event(1)},\n{service_event(2)}]")
    with pytest.raises(InputError, match="is one JSON array"):
        read(tmp_path / "log")


@pytest.mark.parametrize("column", ["Timestamp", None])
def test_the_timestamp_serves_a_window(column, tmp_path):
    (tmp_path / "log").write_text("\n".join(map(service_event, range(1, 7))))
    rows = read(tmp_path / "log", window="2d", as_of="2024-03-05", time_column=column)[1]
    assert rows.reward.tolist() == [3, 4]


@pytest.mark.parametrize("format", [None, "vw", "dsjson"])
def test_the_json_of_cb_may_list_the_actions_on_offer(format, tmp_path):
    (tmp_path / "log").write_text('{"_label":"1 2:1:0.5","x":1}\n{"_label":"3:0:0.5 2","x":2}\n')
    log, rows = read(tmp_path / "log", format=format)
    assert log.schema.actions == ("1", "2", "3") and rows.action.tolist() == [1, 2]
    np.testing.assert_equal(rows.available, [[1, 1, 0], [0, 1, 1]])


def test_the_features_of_actions_that_are_left_out_are_named(tmp_path):
    words = " ".join(f"w{number:02}:2" for number in range(33))
    (tmp_path / "log").write_text(f"shared | s\n0:1:0.5 | {words}\n| {words}\n")
    [notice] = read(tmp_path / "log")[0].notices
    assert notice.code == "features_left_out" and notice.message.endswith("_action|^w32.")
