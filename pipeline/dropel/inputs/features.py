"""Decides, from the whole log, which features are numbers and what levels the others have."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from dropel.backends import Backend
from dropel.inputs.sources import Run, over_runs
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.layout import Layout
from dropel_tasks.data.levels import Tally
from dropel_tasks.data.limits import FEW_VALUES
from dropel_tasks.data.problems import Problem
from dropel_tasks.data.survey import ColumnSurvey, Survey, count_levels
from dropel_tasks.errors import InputError, Notice
from dropel_tasks.wording import percent

_MOST_UNADJUSTED = 0.01  # of the rows


@dataclass(frozen=True)
class Features:
    encoding: Encoding
    notices: list[Notice]
    problems: list[Problem]
    unadjusted: list[Notice]  # these matter only where propensities are estimated


def settle_features(
    survey: Survey, layout: Layout, runs: Sequence[Run], backend: Backend
) -> Features:
    columns = {name: survey.columns[name] for name in layout.features}
    textual = frozenset(name for name, column in columns.items() if kind_of(column) == "text")
    layout = replace(layout, textual=textual)
    tallies = {name: columns[name].tally for name in textual}
    if unknown := {name: None for name, tally in tallies.items() if tally is None}:
        tallies |= _count(unknown, layout, runs, backend)
    rough = {name: frozenset(t.counts) for name, t in tallies.items() if t and not t.exact}
    if rough:
        counted = _count(rough, layout, runs, backend)
        tallies |= {name: Tally(tally.counts, False) for name, tally in counted.items()}

    levels, notices, problems, unadjusted, unkept = [], [], [], [], {}
    for name, column in columns.items():
        tally = tallies.get(name)
        levels.append(tally.levels(survey.rows) if tally else None)
        present = survey.rows - column.missing
        crowded = tally is not None and (not tally.exact or len(tally.counts) > FEW_VALUES)
        if "text" not in column.kinds and column.sole_kinds >= {"date", "number"}:
            raise InputError(
                f"The feature '{name}' holds dates in one part of the log, and numbers in another. "
                "Write it in one way; or, if its values are only names, list it in --categorical."
            )
        if tally and column.texts and 2 * column.numbers > present:
            advice = (
                "If such values mean missing, list them in --missing-values; if the column holds "
                "names, list it in --categorical."
            )
            finding = f"The feature '{name}' is mostly numeric, but holds text"
            count = present - column.numbers
            mixed = Problem("mixed_feature", name, finding, advice, count, column.texts, False)
            if crowded:
                problems.append(mixed)
            else:
                notices.append(Notice(mixed.code, f"{mixed.message} It was read as text."))
        elif tally and ((kept := len(levels[-1] or ())) < len(tally.counts) or not tally.exact):
            message = (
                f"The feature '{name}' has more than {FEW_VALUES} different values. The {kept} "
                "that recur most were kept, and the rest count as missing. If it is an identifier, "
                "leave it out, or name it in --cluster."
            )
            notices.append(Notice("many_levels", message))
            lost = present - sum(tally.counts[level] for level in levels[-1] or ())
            unkept[name] = lost / survey.rows
            if lost > _MOST_UNADJUSTED * survey.rows:
                unadjusted.append(_unadjusted(name, lost / survey.rows))
        if column.infinite and not tally:
            message = (
                f"The feature '{name}' is infinite in {column.infinite:,} rows, read as missing."
            )
            notices.append(Notice("infinite_feature", message))
        elif not present:
            notices.append(
                Notice("empty_feature", f"The feature '{name}' is missing in every row.")
            )

    def only(kind: str) -> tuple[str, ...]:
        return tuple(name for name, column in columns.items() if kind_of(column) == kind)

    numeric = {name: column for name, column in columns.items() if name not in textual}
    units = {name: min(column.units) for name, column in numeric.items() if column.units}
    known: dict[str, tuple[float, ...]]
    known = {name: (column.low, column.high) for name, column in numeric.items() if column.numbers}
    kinds = (only("flag"), only("date"), units)
    encoding = Encoding(layout.features, tuple(levels), *kinds, known, unkept)
    return Features(encoding, notices, problems, unadjusted)


def kind_of(column: ColumnSurvey) -> str:
    """number, flag, date or text."""
    if len(column.kinds) == 1:
        return next(iter(column.kinds))
    return "text" if column.kinds & {"text", "date"} else "number"


def _unadjusted(name: str, share: float) -> Notice:
    message = (
        f"In {percent(share)} of the rows, the value of '{name}' is too rare to adjust for. If it "
        "swayed both the action and the reward, the estimates are biased: give the logged "
        "propensities, or add a coarser feature that explains it. If it did not, leave it out."
    )
    return Notice("unadjusted_levels", message)


def _count(
    among: Mapping[str, frozenset[str] | None],
    layout: Layout,
    runs: Sequence[Run],
    backend: Backend,
) -> dict[str, Tally]:
    totals = {name: Tally({}) for name in among}
    for tallies in over_runs(runs, backend, count_levels, layout, among):
        totals = {name: total + tallies[name] for name, total in totals.items()}
    return totals
