"""Finds the decisions of a long log, whose rows may lie anywhere in it.

Each decision belongs to the run that holds its chosen row, or else its first. A run's task also
reads the other runs that hold rows of its decisions; where those are many, see `regrouping`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TypeVar

import numpy as np
import pyarrow as pa

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.data.item_columns import gather
from dropel_tasks.data.labels import hash_labels
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.problems import Place
from dropel_tasks.data.screening import SUM_TOLERANCE, Part, Screening

_MOST_PATCHY = 0.05
_NONE: Ints = np.zeros(0, np.uint64)
_Array = TypeVar("_Array", Floats, Ints)


@dataclass(frozen=True)
class Census:
    """The decisions in one run, as hashes."""

    decisions: Ints  # distinct, in the order of their first rows
    sizes: Ints
    chosen: Ints  # how many of each one's rows are
    unselected: Ints  # those with a row that a condition left out
    spoiled: Ints  # those with a bad row
    padded: Ints  # those with a row that was not on offer


@dataclass(frozen=True)
class Joined:
    needs: list[list[int]]  # for each run, all that hold rows of its decisions, in order
    sizes: Sequence[Ints]  # for each run, how many of its decisions have each size
    owned: list[Ints]  # each run's decisions
    faults: dict[str, Ints]  # decisions, by what is wrong with them
    owners: Sequence[Ints]  # for each decision of each census, the run that it belongs to, or -1


def take_census(parts: Sequence[Part], layout: Layout) -> Census:
    hashes, flags, left_out = [], [], []
    for part in parts:
        screening = Screening(part, layout)
        hashes.append(hash_labels(screening.columns[layout.decision or ""]))
        if layout.chosen:
            flags.append(to_numbers(screening.columns[layout.chosen]).values == 1)
        labels = screening.left_out(layout.decision or "")
        left_out.append([np.unique(hash_labels(column)) for column in labels])
    decisions, first, place = np.unique(np.concatenate(hashes), True, True)
    order, sizes = np.argsort(first), np.bincount(place)
    chosen = np.bincount(place[np.concatenate(flags)], minlength=len(sizes)) if flags else 0 * sizes
    counts = sizes[order].astype(np.int32), chosen[order].astype(np.int32)
    return Census(decisions[order], *counts, *map(np.concatenate, zip(*left_out, strict=True)))


def join(censuses: Sequence[Census], has_chosen: bool, most: int) -> Joined:
    """`most` is the largest number of items that a decision may have."""
    every = np.unique(np.concatenate([one.decisions for one in censuses]))
    sizes, chosen, owner = np.zeros((3, len(every)), np.int64)
    for run, one in reversed(list(enumerate(censuses))):
        at = np.searchsorted(every, one.decisions)
        sizes[at] += one.sizes
        chosen[at] += one.chosen
        owner[at[one.chosen > 0] if has_chosen else at] = run
    with_bad_row, unselected, padded = (
        np.concatenate([getattr(census, name) for census in censuses])
        for name in ("spoiled", "unselected", "padded")
    )
    spoiled, split = np.isin(every, with_bad_row), np.isin(every, unselected)
    wrong = {"spoiled": spoiled, "split": split, "too_many": sizes > most}
    if has_chosen:
        wrong |= {"none_chosen": (chosen == 0) & ~spoiled & ~split, "two_chosen": chosen > 1}
    is_sound = ~np.any(list(wrong.values()), axis=0)
    needs: list[list[int]] = [[] for _ in censuses]
    owned, counts, owners = [], [], []
    for run, one in enumerate(censuses):
        at = np.searchsorted(every, one.decisions)
        owners.append(np.where(is_sound[at], owner[at], -1).astype(np.int32))
        at = at[is_sound[at]]
        for other in np.unique(owner[at]).tolist():
            needs[other].append(run)
        owned.append(every[at[owner[at] == run]])
        counts.append(np.bincount(sizes[at[owner[at] == run]], minlength=most + 1))
    faults = {kind: every[mask] for kind, mask in wrong.items()}
    faults["spoiled"] = with_bad_row  # even with no row left
    faults["all_padding"] = np.setdiff1d(padded, np.concatenate([every, with_bad_row, unselected]))
    return Joined(needs, counts, owned, faults, owners)


def summarize(joined: Joined, has_chosen: bool) -> Joined:
    """What the driver needs of it. A run finds its own decisions again by their chosen rows."""
    return replace(joined, owned=[] if has_chosen else joined.owned, owners=[])


@dataclass(frozen=True)
class Agreement:
    """Of one column in one run: the decisions that have several rows, all with one value."""

    decisions: int
    commonest: dict[int, int]  # the signature of their commonest value, and how many have it
    exception: int | None  # the hash of a decision whose rows differ


@dataclass(frozen=True)
class Inspection:
    variation: Ints  # (columns, 4), as from `_variation`
    repeated: Ints  # decisions that offer an item twice
    unsummed: dict[str, Ints]  # decisions whose probabilities do not sum to 1, by column
    agreements: list[Agreement]  # for each column


def inspect(
    parts: Sequence[Part],
    layout: Layout,
    joined: Joined,
    run: int,
    compared: Sequence[str],
    probabilities: Sequence[str],
) -> Inspection:
    """What shows only once a run's decisions have all their rows."""
    decisions = joined.owned[run]
    menu = gather(parts, layout, decisions)
    row = np.concatenate([part.row for part in menu.parts])

    def flat(read: Callable[[pa.Array], _Array], name: str) -> _Array:
        return np.concatenate([read(part.columns[name]) for part in menu.parts])

    repeated = _NONE
    if layout.action:  # a decision and an item, as one number
        pairs = flat(hash_labels, layout.action) * np.uint64(0x9E3779B97F4A7C15) + decisions[row]
        order = np.argsort(pairs)
        repeated = np.unique(decisions[row[order[1:][np.diff(pairs[order]) == 0]]])
    unsummed = {}
    for name in probabilities:
        totals = np.bincount(row, flat(_numbers, name), len(decisions))
        unsummed[name] = decisions[np.abs(totals - 1) > SUM_TOLERANCE]
    is_chosen = flat(_numbers, layout.chosen) == 1 if layout.chosen else np.zeros(len(row), bool)
    found = [_variation(flat(_signature, name), row, is_chosen, decisions) for name in compared]
    variation = np.array([counts for counts, _ in found], int).reshape(-1, 4)
    return Inspection(variation, repeated, unsummed, [agreement for _, agreement in found])


def varying(inspections: Sequence[Inspection], compared: Sequence[str]) -> frozenset[str]:
    """The items' own columns. A few empty cells do not make one of a context's.

    Nor does one that is filled in for chosen rows alone, which would give the choice away.
    """
    differing, patchy, filled, _ = _totals(inspections, len(compared))
    return frozenset(compress(compared, (differing > 0) | (patchy > _MOST_PATCHY * filled)))


def uneven(
    inspections: Mapping[int, Inspection], compared: Sequence[str]
) -> dict[str, tuple[int, int, int]]:
    """The columns that look like a context's, but differ within a few decisions. Each comes with
    how many those are, and the run and hash of the first.

    A flag on a rare item also differs within few, but all the other decisions share one value.
    """
    differing, found = _totals([*inspections.values()], len(compared))[0].tolist(), {}
    for at, name in enumerate(compared):
        runs = {run: inspection.agreements[at] for run, inspection in inspections.items()}
        agreeing = sum(own.decisions for own in runs.values())
        common = sum((Counter(own.commonest) for own in runs.values()), Counter[int]())
        unlike_most = agreeing - max(common.values(), default=0)
        if 0 < differing[at] <= min(unlike_most, max(_MOST_PATCHY * agreeing, 1)):
            exceptions = ((run, own.exception) for run, own in runs.items())
            found[name] = differing[at], *next((r, own) for r, own in exceptions if own is not None)
    return found


def odd_cell(parts: Sequence[Part], layout: Layout, name: str, decision: int) -> list[Place]:
    """Where a column has its rarest value within one decision, and where its commonest."""
    counts, places = Counter[int](), dict[int, Place]()
    for part in parts:
        screening = Screening(part, layout)
        is_own = hash_labels(screening.columns[layout.decision or ""]) == np.uint64(decision)
        signature = np.where(is_own, _signature(screening.columns[name]), np.uint64(0))
        counts.update(values := signature[signature > 0].tolist())
        for value in {*values} - places.keys():
            places[value] = screening.places(name, signature == np.uint64(value))[0]
    ranked = counts.most_common()
    return [places[ranked[-1][0]], places[ranked[0][0]]]


def of_chosen_rows(inspections: Sequence[Inspection], compared: Sequence[str]) -> frozenset[str]:
    """The columns that are all but empty in the rows that were not chosen."""
    *_, filled, alone = _totals(inspections, len(compared))
    return frozenset(compress(compared, filled < _MOST_PATCHY * alone))


def _totals(inspections: Sequence[Inspection], columns: int) -> Ints:
    return sum((one.variation for one in inspections), np.zeros((columns, 4), int)).T


def _numbers(column: pa.Array) -> Floats:
    return to_numbers(column).values


def _signature(column: pa.Array) -> Ints:
    """Equal where values are, whatever type their part holds them in; 0 where they are missing."""
    numbers = to_numbers(column)
    found = (numbers.values.astype(float) + 0.0).view(np.uint64) + np.uint64(1)
    found[np.isnan(numbers.values)] = 0
    if numbers.unreadable is not None:
        found = np.where(numbers.unreadable, hash_labels(column), found)
    return found


def _variation(
    signature: Ints, row: Ints, is_chosen: Mask, decisions: Ints
) -> tuple[list[int], Agreement]:
    """How many decisions have values that differ; have a value in an unchosen row, and an empty
    cell too; have such a value at all; and have a value in the chosen row alone, of several.
    """
    rows = len(decisions)
    some, present = np.zeros(rows, np.uint64), signature > 0
    some[row[present]] = signature[present]
    differing, gaps, filled = (
        np.bincount(row[mask], minlength=rows) > 0
        for mask in (present & (signature != some[row]), ~present, present & ~is_chosen)
    )
    alone = (some > 0) & gaps & ~filled
    agreeing = some[~differing & (np.bincount(row[present], minlength=rows) > 1)]
    values, counts = np.unique(agreeing, return_counts=True)
    commonest = {int(values[counts.argmax()]): int(counts.max())} if len(values) else {}
    exception = int(decisions[differing.argmax()]) if differing.any() else None
    totals = [int(mask.sum()) for mask in (differing, gaps & filled, filled, alone)]
    return totals, Agreement(len(agreeing), commonest, exception)
