"""The bandit formats' grammar, a line at a time. An event is a dict; a fault is a ValueError."""

import itertools
import json
import re

from dropel_tasks.data.labels import number_in

ACTION = r"0*[1-9][0-9]{0,8}"


def read_plainly(text, format):
    """Each record's line number, with its event or some words of what is wrong with it."""
    lines = enumerate((line.strip(" \t\ufeff\x1a") for line in re.split("\r\n|\r|\n", text)), 1)
    for filled, group in itertools.groupby(lines, lambda pair: bool(pair[1])):
        block = [pair for pair in group if filled and pair[1][0] != "#"]
        for record in filter(None, [block] if format == "vw-adf" else [[pair] for pair in block]):
            parse = {"vw": cb, "vw-adf": adf, "dsjson": dsjson}[format]
            try:
                yield record[0][0], parse(*(line for _, line in record))
            except ValueError as fault:
                yield record[0][0], str(fault)


def require(holds, finding):
    if not holds:
        raise ValueError(finding)


def head(line):
    require("|" in line, "no '|'")
    text = line.partition("|")[0]
    words = text.split()
    touches = text[-1:].strip() and not re.match("[0-9]+:", words[-1])
    return words[:-1] if words and (touches or words[-1][0] == "'") else words


def label(word):
    numbers = [number_in(text) for text in word.split(":")[1:]]
    require(len(numbers) == 2 and None not in numbers, "not action:cost:probability")
    return {"cost": numbers[0], "probability": numbers[1]}


def valued(word):
    name, colon, text = word.rpartition(":")
    return (name, number_in(text)) if colon and number_in(text) is not None else (word, 1.0)


def features(line):
    found = {}
    for section in line.split("|")[1:]:
        words = section.split()
        space, scale = valued(words.pop(0)) if section[:1].strip() else ("", 1.0)
        for place, (name, value) in enumerate(map(valued, words)):
            name = f"{space}^{name or place}"
            found[name] = found.get(name, 0.0) + scale * value
    return found


def cb(line):
    words = head(line)
    labels = [word for word in words if ":" in word]
    require(len(labels) < 2, "several labels")
    named = [word.partition(":")[0] for word in words]
    require(all(re.fullmatch(ACTION, action) for action in named), "whole number")
    offered = sorted({*map(int, named)}) if len(words) > len(labels) else []
    event = {"offered": max(offered, default=0), "listed": " ".join(map(str, offered)) or None}
    if labels:
        event |= {"action": int(labels[0].partition(":")[0]), **label(labels[0])}
    return event | {"features": features(line), "actions": []}


def adf(*lines):
    shared = re.match(r"shared\b", lines[0])
    actions, labels = lines[bool(shared) :], []
    for place, line in enumerate(actions):
        require(not re.match(r"shared\b", line), "not first")
        labels += [(place, word) for word in head(line) if ":" in word]
    require(len(labels) < 2, "several labelled")
    event = {"offered": len(actions), "features": features(lines[0]) if shared else {}}
    if labels:
        event |= {"action": labels[0][0], **label(labels[0][1])}
    return event | {"actions": [*map(features, actions)]}


def entries(value, path):
    """Each name and value, those nearer the top first."""
    level = [(path, value)]
    while level:
        below = []
        for path, value in sorted(level, key=lambda pair: isinstance(pair[1], list)):
            is_list = isinstance(value, list)
            for key, item in enumerate(value) if is_list else value.items():
                if str(key).startswith("_") or item is None:
                    continue
                if isinstance(item, dict | list):
                    below.append((path if is_list else f"{path}.{key}" if path else key, item))
                elif isinstance(item, str) or abs(item) < 1e300:
                    yield f"{path}^{key}", item if isinstance(item, str) else float(item)
        level = below


def gathered(value):
    numbers, texts = {}, {}
    for name, item in entries(value, ""):
        if not isinstance(item, str):
            numbers[name] = numbers.get(name, 0.0) + item
            continue
        if name in texts:
            earlier = f"{name}={texts[name].strip()}"
            numbers[earlier] = numbers.get(earlier, 0.0) + 1
        texts[name] = item
    return numbers | texts


def dsjson(line):
    """In its usual form: the label at the top, and the context under c."""
    try:
        record = json.loads(line)
    except ValueError:
        raise ValueError("not valid JSON") from None
    require(isinstance(record, dict), "not a JSON object")
    items = record["c"]["_multi"]
    event = {"offered": len(items), "features": gathered(record["c"])}
    if "_labelIndex" in record and not record.get("_skipLearn"):
        require(items, "no list of the actions")
        require(record["_labelIndex"] in range(len(items)), "_labelIndex")
        event |= {"action": record["_labelIndex"], "cost": record["_label_cost"]}
        event |= {"probability": record["_label_probability"]}
    return event | {"actions": [gathered(x) if isinstance(x, dict) else {} for x in items]}
