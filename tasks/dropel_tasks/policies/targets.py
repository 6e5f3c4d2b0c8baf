"""The policies that are evaluated: each gives every row a probability for each action."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.rows import Rows


@dataclass(frozen=True)
class Choice:
    probabilities: Floats  # (rows, actions); a row sums to less than 1 by what is outside
    # Summed over the rows, with their weights: the probability on labels that the log never holds,
    # and on actions in rows where none of the policy's actions was available.
    outside: dict[str, float] = field(default_factory=dict)


class TargetPolicy:
    is_logged: bool = False

    def choose(self, rows: Rows) -> Choice:
        raise NotImplementedError


class LoggedPolicy(TargetPolicy):
    is_logged = True


@dataclass(frozen=True)
class UniformPolicy(TargetPolicy):
    actions: tuple[str, ...]

    def choose(self, rows: Rows) -> Choice:
        even = np.full((len(rows), len(self.actions)), 1 / len(self.actions))
        return make_choice(even, self.actions, (), rows)


@dataclass(frozen=True)
class ConstantPolicy(TargetPolicy):
    actions: tuple[str, ...]
    outside: tuple[str, ...]
    shares: tuple[float, ...]  # of the actions, and then of the outside labels

    def choose(self, rows: Rows) -> Choice:
        return make_choice(np.tile(self.shares, (len(rows), 1)), self.actions, self.outside, rows)


@dataclass(frozen=True)
class StoredPolicy(TargetPolicy):
    """Reads `Rows.arrays[array]`: each row's probabilities, or the place of its one action."""

    actions: tuple[str, ...]
    outside: tuple[str, ...]
    array: str

    def choose(self, rows: Rows) -> Choice:
        return choice_of(rows.arrays[self.array], self.actions, self.outside, rows)


def choice_of(
    answers: NDArray[Any], actions: tuple[str, ...], outside: tuple[str, ...], rows: Rows
) -> Choice:
    """From each row's probabilities, or the place of its one action."""
    if answers.ndim == 1:
        return choice_of_codes(answers, actions, outside, rows)
    return make_choice(normalized(answers), actions, outside, rows)


def normalized(probabilities: Floats) -> Floats:
    """Takes out rounding, which would otherwise scale the value."""
    probabilities = np.maximum(probabilities, 0.0, dtype=np.float64)
    probabilities /= (probabilities @ np.ones(probabilities.shape[1]))[:, None]
    return probabilities


def choice_of_codes(
    codes: Ints, actions: tuple[str, ...], outside: tuple[str, ...], rows: Rows
) -> Choice:
    inside = np.flatnonzero(codes < len(actions))
    probabilities = np.zeros((len(codes), len(actions)))
    probabilities[inside, codes[inside]] = 1.0
    counts = np.bincount(codes, rows.weight, len(actions) + len(outside))[len(actions) :]
    lost = {label: float(count) for label, count in zip(outside, counts, strict=True) if count}
    held = make_choice(probabilities, actions, (), rows)
    return Choice(held.probabilities, lost | held.outside)


def make_choice(
    probabilities: Floats, actions: tuple[str, ...], outside: tuple[str, ...], rows: Rows
) -> Choice:
    """Parts the actions' columns from the outside labels', and holds to what was available."""
    lost = dict(
        zip(outside, (rows.row_weight @ probabilities[:, len(actions) :]).tolist(), strict=True)
    )
    if outside:
        probabilities = np.ascontiguousarray(probabilities[:, : len(actions)])
    if rows.available is not None:
        held = probabilities * rows.available
        total, left = probabilities.sum(axis=1), held.sum(axis=1)
        stranded = (rows.row_weight[left == 0] @ probabilities[left == 0]).tolist()
        lost |= {
            f"{a} (where it was not available)": m for a, m in zip(actions, stranded, strict=False)
        }
        probabilities = held * (total / np.where(left > 0, left, 1.0))[:, None]
    return Choice(probabilities, {label: weight for label, weight in lost.items() if weight > 0})
