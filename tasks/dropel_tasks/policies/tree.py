"""The decision tree policy class, and its rules in the user's own columns and units."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.data.ranges import binary_words


@dataclass(frozen=True)
class Question:
    """Is a number at most `threshold`, or a text among `levels`? `missing` answers for a gap.

    With neither a threshold nor levels, it asks only whether the value is missing.
    """

    feature: int
    threshold: float | None = None
    levels: tuple[int, ...] = ()
    missing: bool = False
    binary: bool = False  # whether the number was only ever 0 or 1; for its words alone

    def ask(self, column: Floats) -> Mask:
        yes = np.isin(column, self.levels) if self.threshold is None else column <= self.threshold
        return yes | np.isnan(column) if self.missing else yes

    def words(self, name: str, levels: Sequence[str] | None, unit: str, above: float | None) -> str:
        """`above` is what earlier questions have shown the number to exceed."""
        if self.threshold is not None and unit == "flag" and 0 <= self.threshold < 1:
            test = binary_words(name, False, unit)
        elif self.binary:
            test = f"{name} is 0" if self.missing else binary_words(name, False, unit)
        elif self.threshold is not None:
            test = f"{name} <= {_spelled(self.threshold, unit)}"
            test = test if above is None else f"{_spelled(above, unit)} < {test}"
        elif levels and self.levels:
            test = f"{name} is " + " or ".join(repr(levels[code]) for code in self.levels)
        else:
            return f"{name} is missing" + (" or new" if levels else "")
        return f"{test} or missing" if self.missing else test


def _spelled(threshold: float, unit: str) -> str:
    """In full, since the rules must decide as the tree does."""
    if unit == "%":
        return f"{(Decimal(repr(float(threshold))) * 100).normalize():f}%"
    if unit in ("date", "duration"):
        with suppress(OverflowError):
            span = datetime.timedelta(seconds=threshold)
            moment = span if unit == "duration" else datetime.datetime(1970, 1, 1) + span
            return str(moment).removesuffix(" 00:00:00")
    return np.format_float_positional(threshold, trim="-")


@dataclass(frozen=True)
class Leaf:
    """The options from best to worst; the later ones serve where the first is unavailable."""

    ranking: tuple[int, ...]
    scores: tuple[float, ...] | None = None  # by option, for a budget to weigh against its cost

    def preferences(self, features: Floats) -> Floats:
        return np.tile(self.scores or -np.argsort(self.ranking).astype(float), (len(features), 1))

    def to_json(self) -> dict[str, Any]:
        scores = {} if self.scores is None else {"scores": list(self.scores)}
        return {"kind": "leaf", "ranking": list(self.ranking), **scores}


@dataclass(frozen=True)
class Branch:
    question: Question
    yes: Leaf | Branch
    no: Leaf | Branch

    def preferences(self, features: Floats) -> Floats:
        answers = self.question.ask(features[:, self.question.feature])
        chosen = self.yes.preferences(features[answers])
        preferences = np.empty((len(features), chosen.shape[1]))
        preferences[answers] = chosen
        preferences[~answers] = self.no.preferences(features[~answers])
        return preferences

    def to_json(self) -> dict[str, Any]:
        question = {**vars(self.question), "levels": list(self.question.levels)}
        if not self.question.binary:
            del question["binary"]
        return {"kind": "branch", **question, "yes": self.yes.to_json(), "no": self.no.to_json()}


Tree = Leaf | Branch
Levels = Sequence[Sequence[str] | None]


def questions(tree: Tree) -> Iterator[Question]:
    if isinstance(tree, Branch):
        yield from (tree.question, *questions(tree.yes), *questions(tree.no))


def rules(
    tree: Tree, names: Sequence[str], levels: Levels, verdict: Callable[[Leaf], str],
    units: Sequence[str] = (), above: Mapping[int, float] | None = None,
) -> list[str]:  # fmt: skip
    """The tree as indented lines of if and else. `units` are %, date, duration, flag or other.

    `above` holds, by feature, what the questions on the way here have shown it to exceed.
    """
    if isinstance(tree, Leaf):
        return [verdict(tree)]
    question, above, lines = tree.question, above or {}, []
    at, threshold = question.feature, question.threshold
    test = question.words(names[at], levels[at], units[at] if units else "", above.get(at))
    if_no = above if threshold is None else {**above, at: threshold}
    for head, side, known in ((f"if {test}:", tree.yes, above), ("else:", tree.no, if_no)):
        body = rules(side, names, levels, verdict, units, known)
        lines += [f"{head} {body[0]}"] if len(body) == 1 else [head, *(f"  {x}" for x in body)]
    return lines


def tree_from_json(stored: dict[str, Any], levels: Levels, actions: int) -> Tree:
    if stored["kind"] == "leaf":
        if sorted(stored["ranking"]) != list(range(actions)):
            raise ValueError(f"a leaf does not rank the {actions} actions")
        scores = tuple(map(float, stored["scores"])) if "scores" in stored else None
        if scores is not None and not (len(scores) == actions and np.isfinite(scores).all()):
            raise ValueError(f"a leaf does not have {actions} finite scores")
        return Leaf(tuple(map(int, stored["ranking"])), scores)
    feature, codes = stored["feature"], stored["levels"]
    threshold = None if stored["threshold"] is None else float(stored["threshold"])
    if type(feature) is not int or feature not in range(len(levels)):
        raise ValueError(f"a branch asks about feature {feature} of {len(levels)}")
    if not set(codes) <= set(range(len(levels[feature] or ()))):
        raise ValueError(f"a branch asks about the unknown levels {codes}")
    if threshold is not None and not np.isfinite(threshold):
        raise ValueError("a threshold is not a finite number")
    binary = bool(stored.get("binary")) and threshold is not None and 0 <= threshold < 1
    return Branch(
        Question(feature, threshold, tuple(map(int, codes)), bool(stored["missing"]), binary),
        tree_from_json(stored["yes"], levels, actions),
        tree_from_json(stored["no"], levels, actions),
    )
