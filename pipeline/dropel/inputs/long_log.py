"""Surveys a long log: joins each decision's rows, and parts the contexts from the items."""

from __future__ import annotations

import shutil
import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np

from dropel.backends import Backend, Future
from dropel.inputs.sources import Run, Sources
from dropel.inputs.surveying import Surveyed, survey
from dropel_tasks.arrays import Ints
from dropel_tasks.data import decisions
from dropel_tasks.data.decisions import (
    Census,
    Joined,
    inspect,
    join,
    odd_cell,
    summarize,
    take_census,
)
from dropel_tasks.data.layout import Fault, Layout
from dropel_tasks.data.limits import MAX_ACTIONS
from dropel_tasks.data.names import listing
from dropel_tasks.data.problems import DROP_ADVICE
from dropel_tasks.data.regrouping import regroup
from dropel_tasks.data.screening import Part
from dropel_tasks.errors import InputError
from dropel_tasks.wording import count

_ONE_CHOSEN = "--chosen must mark one row of each decision."
# What is said of the decision, and what to do. A spoiled one's bad row is reported by itself.
_FAULTS = {
    "spoiled": ("has a bad row", ""),
    "none_chosen": ("has no chosen row", f"{_ONE_CHOSEN} {DROP_ADVICE}"),
    "two_chosen": ("has more than one chosen row", f"{_ONE_CHOSEN} {DROP_ADVICE}"),
    "split": (
        "is cut in two by --where or --window",
        "They must keep all of a decision's rows, or none. For a flag that says which items were "
        f"on offer, give --available COL. {DROP_ADVICE}",
    ),
    "all_padding": ("has no item on offer", "--available must mark a row of each decision."),
    "too_many": (f"has more than {MAX_ACTIONS:,} items, the limit,", "Is it the right column?"),
    "repeated_item": (
        "offers an item twice",
        f"Each needs one row. To pass over padding, give --available COL. {DROP_ADVICE}",
    ),
}
_LEAST_BAND, _BAND_GROWTH = 32, 4
_MOST_READINGS = 3  # in a log sorted by decision, a run needs only itself and its two neighbours


@dataclass(frozen=True)
class LongLog:
    runs: list[Run]  # as the decisions are read
    items: Surveyed  # of every row, with the features that differ within a decision
    parts: list[tuple[Part, ...]]  # for each run, those that hold its decisions' items
    sizes: Sequence[Ints]  # for each run, how many of its decisions have each size
    varying: frozenset[str]  # the columns that are the items' own
    owned: list[Ints]  # for each run, its decisions' hashes; only where none is chosen
    of_chosen: frozenset[str]  # the columns that only chosen rows fill in
    uneven: dict[str, str]  # those of `varying` that vary in a few cells only, and where one is

    @property
    def bands(self) -> list[tuple[int, int]]:
        """Ranges of sizes. The first holds three decisions in four at least, and mostly all."""
        sizes = np.sum(self.sizes, axis=0)
        present, ends = np.flatnonzero(sizes), [0]
        most = max(_LEAST_BAND, _BAND_GROWTH * (present @ sizes[present]) / max(sizes.sum(), 1))
        while ends[-1] < present.max(initial=0):
            ends.append(int(present[present <= most].max()))
            most = _BAND_GROWTH * present[present > ends[-1]].min(initial=MAX_ACTIONS)
        return list(pairwise(ends))


def survey_long(
    sources: Sources, whole: Layout, wanted: Sequence[str], backend: Backend
) -> LongLog:
    """The items' features are those that differ within some decision, and any that are `wanted`."""
    runs, compared = sources.runs(whole), list(dict.fromkeys([*whole.features, *whole.keep]))
    layout = replace(whole, by_item=True, reward=None, propensity=None, weight=None, cluster=None)
    own = [
        Run(run.name, tuple(replace(p, token=f"{p.token} items") for p in run.parts))
        for run in runs
    ]
    if not runs:
        raise InputError(f"{sources.header.owner} has no rows.")
    counted = [backend.submit(f"read: {run.name}", take_census, run.parts, layout) for run in own]
    joined = backend.submit("read: decisions", join, counted, bool(layout.chosen), MAX_ACTIONS)
    summary = backend.submit("read: decisions", summarize, joined, bool(layout.chosen))
    found: Joined = backend.get(summary)
    parts = [tuple(part for at in needed for part in own[at].parts) for needed in found.needs]
    in_files = parts
    rows_needed = sum(own[at].rows for needed in found.needs for at in needed)
    # A cluster's machines share no temporary folder.
    if rows_needed > _MOST_READINGS * sum(run.rows for run in own) and backend.name != "ray":
        parts = _regrouped(own, layout, counted, joined, backend)
    groups = {g.title: g.columns[""] for g in layout.groups.values() if g.probabilities}
    owners, summed = [at for at, some in enumerate(parts) if some], [*groups.values()]
    tasks = (
        backend.submit(
            f"read: {own[at].name}", inspect, parts[at], layout, joined, at, compared, summed
        )
        for at in owners
    )
    looked = list(backend.stream(tasks))
    uneven = {}
    by_run = dict(zip(owners, looked, strict=True))
    for name, (number, at, decision) in decisions.uneven(by_run, compared).items():
        task = backend.submit(f"read: {name}", odd_cell, in_files[at], layout, name, decision)
        odd, usual = backend.get(task)
        uneven[name] = (
            f"The column '{name}' has one value for all the items of a decision, except in "
            f"{count(number, 'decision')}: {odd} differs from {usual}."
        )
    wrong = found.faults | {"repeated_item": _all([one.repeated for one in looked])}
    subject = f"The decision '{layout.decision}'"
    faults = [
        Fault(code, f"{subject} {finding}", advice, wrong[code], code != "too_many")
        for code, (finding, advice) in _FAULTS.items()
        if len(wrong.get(code, ())) and (code != "spoiled" or layout.drop_bad_rows)
    ]
    for title, name in groups.items():
        if len(unsummed := _all([one.unsummed[name] for one in looked])):
            finding = f"The probabilities of {title} do not sum to 1 over the decision"
            advice = f"If '{name}' holds scores, of which the highest is taken, give scores:{name}."
            faults.append(Fault("policy_sum", finding, advice, unsummed, False))
    varying = decisions.varying(looked, compared)
    features = tuple(name for name in layout.features if name in varying or name in wanted)
    layout = replace(
        layout,
        features=features,
        textual=layout.textual & {*features},
        keep=(),
        faults=tuple(faults),
    )
    items = survey(sources, layout, backend, own)
    of_chosen = decisions.of_chosen_rows(looked, compared)
    return LongLog(runs, items, parts, found.sizes, varying, found.owned, of_chosen, uneven)


def _regrouped(
    runs: Sequence[Run], layout: Layout, censuses: Sequence[Future[Census]],
    joined: Future[Joined], backend: Backend,
) -> list[tuple[Part, ...]]:  # fmt: skip
    """For each run, parts that hold the rows of its own decisions and no others."""
    folder = tempfile.mkdtemp(prefix="dropel-")
    weakref.finalize(backend, shutil.rmtree, folder, ignore_errors=True)
    tasks = (
        backend.submit(f"read: {run.name}", regroup, run.parts, layout, census, joined, at, folder)
        for at, (run, census) in enumerate(zip(runs, censuses, strict=True))
    )
    parts: list[list[Part]] = [[] for _ in runs]
    for owner, part in chain.from_iterable(backend.stream(tasks)):
        parts[owner].append(part)
    return [tuple(own) for own in parts]


def require_constant(names: Sequence[str], long: LongLog) -> None:
    for name in filter(long.uneven.__contains__, names):
        raise InputError(f"{long.uneven[name]} It is used as the decision's own, so correct it.")
    if wrong := [name for name in names if name in long.varying]:
        raise InputError(
            f"The column {listing(map(repr, wrong))} differs between the items of a decision, but "
            "it is used where a decision's own is needed: as a segment, a saved policy's context, "
            "or action:COL. For a flag or a number beside each item, give probs:COL or scores:COL."
        )


def _all(parts: Sequence[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, np.uint64), *parts])
