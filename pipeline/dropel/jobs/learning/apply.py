"""`apply`: streams contexts through a saved policy into one file."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import pyarrow as pa

from dropel.backends import Backend
from dropel.inputs.choice_sets import open_decisions
from dropel.inputs.files import find_files
from dropel.jobs.outcome import Outcome
from dropel.schema.application import Application
from dropel.schema.reading import Input
from dropel.settings.apply import ApplySettings
from dropel.settings.unused import is_given, unused
from dropel.support.places import writable
from dropel_tasks.arrays import Floats
from dropel_tasks.data.labels import label_key
from dropel_tasks.data.names import listing
from dropel_tasks.errors import InputError, Notice, RunError
from dropel_tasks.policies.applying import Tally, decide_shard, own_columns
from dropel_tasks.policies.policy import BUDGET_SLACK, Policy
from dropel_tasks.policies.saved import read_policy
from dropel_tasks.policies.tables import ALL_ON_OFFER
from dropel_tasks.stores.faults import is_refusal
from dropel_tasks.stores.locations import Location
from dropel_tasks.wording import count, percent

_MOSTLY = 0.5  # for a file that does not say what training lacked
_MOST_LISTED = 200  # of the items, where each decision has its own
_LEAST_RISE, _CLEAR_ERRORS = 0.05, 3.0


def run(settings: ApplySettings, backend: Backend) -> Outcome:
    policy, keep = _policy(settings.policy), list(dict.fromkeys(settings.keep or []))
    out = writable(settings.out, is_folder=False)
    _check_output(out, settings, policy, keep)
    policy, decisions = open_decisions(settings, policy, keep, backend)
    rows, labels, is_long = decisions.count, decisions.labels, decisions.is_long
    given = (policy, labels, settings.seed, settings.written_format)
    pending = (
        backend.submit(f"apply: {shard.name}", decide_shard, shard, *given)
        for shard in decisions.shards
    )
    tally = _write(out, backend.stream(pending))
    notices = [*decisions.notices, *_unknown_features(policy, tally.unknown, rows)]
    notices += _new_items(policy, tally.actions)
    if policy._available and settings.available is None and not is_long:
        message = ALL_ON_OFFER.format(prefix=policy._available, option="--available")
        notices.append(Notice("all_on_offer", message))
    if tally.guessed or (is_long and policy._guesses):
        where = "Wherever" if is_long else f"In the {count(tally.guessed, 'row')} where"
        notices.append(Notice("no_second_choice", policy._guess_warning(where)))
    if settings.chosen is not None:
        notices.append(unused("chosen", "apply chooses among all of a decision's rows"))
    if settings.action_features is not None and not policy._space.has_items:
        notices.append(unused("action_features", "the policy knows actions by their labels alone"))
    if is_given(settings, "seed") and not policy._draws:
        notices.append(unused("seed", "the policy gives each row one action, so nothing is drawn"))
    if policy._budget is not None:
        notices += _overspending(policy._budget.limit, tally, rows)
    labels = labels or tuple(key for key, _ in tally.actions.most_common(_MOST_LISTED))
    result = Application(
        rows=rows,
        actions=[*map(str, labels)],
        out=str(settings.out),
        action_shares={str(label): tally.actions[label_key(label)] / rows for label in labels},
        input=Input.model_validate(decisions.description),
        warnings=notices,
    )
    if policy._baseline is not None:
        result.changed_share = tally.changed / rows
    if policy._budget is not None:
        result.budget, result.spend = policy._budget.limit, tally.cost / rows
    return Outcome(result)


def _new_items(policy: Policy, counts: Counter[str]) -> list[Notice]:
    if policy._space.known is None or policy._space.first is not None:
        return []
    taken = zip(policy.actions, policy._decider.allowed, strict=True)
    known = {label_key(label) for label, is_taken in taken if is_taken}
    if not (new := {label: n for label, n in counts.most_common() if label not in known}):
        return []
    message = (
        f"{percent(sum(new.values()) / counts.total())} of the contexts get an item that the "
        f"policy never saw: {listing(new, 5)}. They are ranked by their features, and the values "
        "that learn gave do not cover them."
    )
    return [Notice("new_items", message)]


def _policy(given: Any) -> Policy:
    if isinstance(given, str):
        return read_policy(given.removeprefix("file:"))
    if isinstance(given, os.PathLike):
        return read_policy(given)
    if not isinstance(policy := getattr(given, "policy", given), Policy):
        raise InputError(
            f"The policy is a {type(given).__name__}. Give the path of a policy.json, or a policy "
            "from dropel.learn or dropel.load_policy."
        )
    return policy


def _check_output(out: Location, settings: ApplySettings, policy: Policy, keep: list[str]) -> None:
    path = out.path if out.is_remote else os.path.realpath(out.path)
    if path in {file.path for file in find_files(settings.contexts)}:
        raise InputError(
            f"--out is {out}, which is among the contexts and would be overwritten. "
            "Name another file, outside any folder that is read."
        )
    if clashes := [name for name in keep if name in own_columns(policy)]:
        raise InputError(
            f"--keep names {listing(clashes)}, which apply writes itself. Rename or drop it."
        )


def _write(path: Location, decided: Iterator[tuple[pa.Table | bytes, Tally]]) -> Tally:
    """The file appears whole or not at all."""
    total, tables = Tally(), None
    try:
        with path.replacing() as file, ExitStack() as stack:
            for content, tally in decided:
                total += tally
                if isinstance(content, bytes):
                    file.write(content)
                    continue
                from pyarrow.parquet import ParquetWriter

                tables = tables or stack.enter_context(ParquetWriter(file, content.schema))
                tables.write_table(_like(content, tables.schema))
    except OSError as error:
        kind = InputError if is_refusal(error) else RunError
        raise kind(f"Cannot write {path}: {error.strerror or error}.") from None
    return total


def _like(table: pa.Table, schema: pa.Schema) -> pa.Table:
    try:
        return table if table.schema == schema else table.cast(schema)
    except pa.ArrowException as error:
        raise InputError(
            f"A column in --keep changes its type part of the way through ({error}), and a "
            "Parquet file has one type for each. Write a .csv or .jsonl file."
        ) from None


def _unknown_features(policy: Policy, counts: Floats, rows: int) -> list[Notice]:
    unusual, known = [], policy._missing or {}
    names, key = policy._reading.names + policy._space.encoding.names, policy._space.key
    for name, share in zip(names, counts / rows, strict=True):
        usual, most, before = known.get(name), _MOSTLY, ""
        if usual is not None:
            most = usual + max(
                _LEAST_RISE, _CLEAR_ERRORS * (abs(usual * (1 - usual)) / rows) ** 0.5
            )
            before = f", against {percent(usual)} in training"
        if share > most and name != key:
            unusual.append(f"{name} ({percent(share)} of rows{before})")
    message = (
        "Some features are unusually often missing, or hold text that the policy never saw: "
        f"{listing(unusual)}. Check their spelling, and how they were exported."
    )
    return [Notice("unknown_features", message)] if unusual else []


def _overspending(budget: float, tally: Tally, rows: int) -> list[Notice]:
    mean, square = tally.cost / rows, tally.squared_cost / rows
    error = (max(square - mean**2, 0.0) / rows) ** 0.5
    if mean <= max(BUDGET_SLACK * budget, budget + _CLEAR_ERRORS * error):
        return []
    message = (
        f"These actions use up {mean:.4g} for each row, and the budget is {budget:g}. The policy "
        "keeps to it on average over contexts like those it learned from, and these differ. "
        "Learn again with them as --target."
    )
    return [Notice("over_budget", message)]
