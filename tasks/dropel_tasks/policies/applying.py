"""A saved policy's decisions for one shard of contexts, ready to be written."""

import json
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data import arrow
from dropel_tasks.data.shard import ContextShard
from dropel_tasks.policies.menu import Menu, changes
from dropel_tasks.policies.policy import Policy, draw_actions
from dropel_tasks.spreadsheets import FORMULA, NUMBER


@dataclass(frozen=True)
class Decisions:
    content: pa.Table | bytes  # a table for Parquet; otherwise the file's text
    counts: Counter[str]  # by action
    unknown: Floats  # by feature, the items' last: rows where it is missing, or is a new level
    spent: Floats  # (2,): the sums of the actions' costs and of their squares
    changed: Floats  # (1,): the sum of the chances that the baseline would have chosen otherwise
    guessed: int = 0  # rows that got a second choice which the policy had not learned


def own_columns(policy: Policy) -> list[str]:
    return [
        "action",
        *(f"prob_{label}" for label in policy.actions),
        *["propensity"] * policy._draws,
    ]


def decide_shard(shard: ContextShard, policy: Policy, seed: int, file_format: str) -> Decisions:
    contexts = shard.read()
    features, menu = policy._offer(contexts.features, contexts.available)
    chances = policy._decider.probabilities(features, menu).round(15)
    action = draw_actions(chances, contexts.index, seed)

    labels = policy.actions
    is_text = all(isinstance(label, str) for label in labels)
    arrays = [
        (arrow.from_texts(labels) if is_text else pa.array(labels)).take(arrow.from_numpy(action)),
        *map(arrow.from_numpy, np.ascontiguousarray(chances.T)),
        arrow.from_numpy(chances[np.arange(len(action)), action]),
    ]
    columns = dict(zip(own_columns(policy), arrays, strict=False))
    if contexts.table is not None:
        columns = (
            dict(zip(contexts.table.column_names, contexts.table.columns, strict=True)) | columns
        )
    table = pa.Table.from_arrays(list(columns.values()), list(columns))
    counts = np.bincount(action, minlength=len(labels)).tolist()
    unknown, spent, changed = tallies(contexts.features, menu, chances, action)
    return Decisions(
        written(table, file_format, not contexts.index[0]),
        Counter(dict(zip(map(str, labels), counts, strict=True))),
        unknown,
        spent,
        changed,
        int(policy._guessed(contexts.features, contexts.available).sum()),
    )


def tallies(features: Floats, menu: Menu | None, chances: Floats, action: Ints) -> list[Floats]:
    """`unknown`, `spent` and `changed`, as in `Decisions`."""
    cost: Floats = np.zeros(1)
    changed: Floats = np.zeros(1)
    if menu is not None and menu.costs is not None:
        cost = menu.costs[np.arange(len(action)), action]
    if menu is not None and menu.baseline is not None:
        changed = changes(chances, menu.baseline).round(9).sum(keepdims=True)
    gaps = np.zeros(0) if menu is None else menu.item_gaps * len(action)
    return [
        np.r_[np.isnan(features).sum(axis=0), gaps],
        np.array([cost.sum(), cost @ cost]),
        changed,
    ]


def written(table: pa.Table, file_format: str, is_first: bool) -> pa.Table | bytes:
    if file_format == "parquet":
        return table
    return _csv(table, is_first) if file_format == "csv" else _json_lines(table)


def _csv(table: pa.Table, header: bool) -> bytes:
    from pyarrow import csv

    names = _as_text(arrow.from_texts(table.column_names)).to_pylist()
    columns = [_decoded(each) for each in table.columns]
    columns = [_as_text(each) if arrow.is_text(each.type) else each for each in columns]
    sink = pa.BufferOutputStream()
    csv.write_csv(
        pa.Table.from_arrays(columns, names), sink, csv.WriteOptions(include_header=header)
    )
    return sink.getvalue().to_pybytes()


def _decoded(column: pa.Array) -> pa.Array:
    if "binary" not in str(column.type):
        return column
    texts = [None if one is None else one.decode(errors="replace") for one in column.to_pylist()]
    return pa.array(texts, pa.string())


def _as_text(column: pa.Array) -> pa.Array:
    """An apostrophe stops a spreadsheet from running what starts like a formula."""
    import pyarrow.compute as pc

    risky = pc.and_not(*(pc.match_substring_regex(column, p) for p in (FORMULA, NUMBER)))
    return pc.if_else(risky, pc.utf8_replace_slice(column, 0, 0, "'"), column)


def _json_lines(table: pa.Table) -> bytes:
    def strict(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    encode = json.JSONEncoder(default=str, ensure_ascii=False).encode
    lines = (
        encode({key: strict(value) for key, value in row.items()}) for row in table.to_pylist()
    )
    return "".join(f"{line}\n" for line in lines).encode()
