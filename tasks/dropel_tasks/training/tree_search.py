"""Finds the tree with the largest total score: exactly to depth 2, and greedily below that."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.policies.tree import Branch, Leaf, Question, Tree
from dropel_tasks.training.bins import Binned, bin_feature
from dropel_tasks.training.evidence import Evidence

# Pairs of features × rows × actions that one exact search may add up: a few seconds' work.
WORK = 1e9
CELLS_PER_PAIR = 4000


def best_leaf(scores: Floats) -> Leaf:
    return Leaf(tuple(np.argsort(-scores.sum(axis=0), kind="stable").tolist()))


def ranked_where_offered(
    tree: Tree, features: Floats, scores: Floats, offered: Floats, with_scores: bool = False
) -> Tree:
    """Ranks each leaf's options by their mean over the rows that offered them, and may keep those.

    A ranking by totals would put a good action that is seldom offered behind a fair one.
    `offered` is each row's weight where it offered the option, and otherwise 0.
    """
    if isinstance(tree, Leaf):
        row_weight, totals = offered.sum(axis=0), scores.sum(axis=0, where=offered > 0)
        means = np.divide(
            totals, row_weight, out=np.full(len(row_weight), -np.inf), where=row_weight > 0
        )
        finite = np.maximum(means, means.min(initial=0.0, where=row_weight > 0) - 1)
        return Leaf(best_leaf(means[None]).ranking, tuple(finite.tolist()) if with_scores else None)
    answers = tree.question.ask(features[:, tree.question.feature])
    yes, no = (
        ranked_where_offered(below, features[side], scores[side], offered[side], with_scores)
        for below, side in ((tree.yes, answers), (tree.no, ~answers))
    )
    return Branch(tree.question, yes, no)


def grafted(tree: Tree, features: Floats, at: Ints, grow: Callable[[Ints], Tree]) -> Tree:
    """With each leaf replaced by the tree that `grow` finds for its rows, of those `at`."""
    if isinstance(tree, Leaf):
        return grow(at) if len(at) else tree
    answers = tree.question.ask(features[at, tree.question.feature])
    yes = grafted(tree.yes, features, at[answers], grow)
    return Branch(tree.question, yes, grafted(tree.no, features, at[~answers], grow))


def best_tree(
    features: Floats,
    is_text: tuple[bool, ...],
    scores: Floats,
    depth: int,
    least_units: int = 1,
    penalty: float = 0.0,
    evidence: Evidence | None = None,
    whole_order: bool = False,
) -> Tree:
    """`scores` is (rows, actions). A leaf needs `least_units`, and a branch costs `penalty`.

    With `whole_order` a leaf is judged by its whole ranking, as if each action were on offer half
    of the time: its second best counts half as much as its best, its third a quarter, and so on.
    """
    evidence = evidence or Evidence.of_rows(len(scores))
    binned = [
        bin_feature(f, features[:, f], text, scores, evidence.row_weight)
        for f, text in enumerate(is_text)
    ]
    # The count rides along as a last channel, so that one histogram gives sums and sizes.
    channels = np.vstack([scores.T, evidence.shares])
    rounding = 1e-10 * float(np.abs(scores).max(axis=1).sum())
    usable = [feature for feature in binned if feature.questions]
    search = _Search(features, usable, channels, least_units, penalty + rounding, whole_order)
    return search.grow(depth)


@dataclass(frozen=True)
class _Search:
    features: Floats
    binned: list[Binned]
    channels: Floats  # (actions + 1, rows)
    least_units: int
    penalty: float
    whole_order: bool

    def grow(self, depth: int) -> Tree:
        leaf = best_leaf(self.channels[:-1].T)
        if depth == 0 or not self.binned:
            return leaf
        values = self._stumps() if depth == 1 else self._pairs()
        feature = int(np.argmax([value.max() for value in values]))
        if values[feature].max() - self.penalty <= self._worth(self.channels[:-1].sum(axis=1)):
            return leaf
        question = self.binned[feature].questions[int(values[feature].argmax())]
        yes, no = (side._finish(depth - 1) for side in self._sides(question))
        return Branch(question, yes, no)

    def _finish(self, depth: int) -> Tree:
        """The best single split, which completes the exact two levels, and more trees below."""
        top = self.grow(min(depth, 1))
        if depth <= 1:
            return top
        if isinstance(top, Leaf):
            return self.grow(depth)
        yes, no = (side.grow(depth - 1) for side in self._sides(top.question))
        return Branch(top.question, yes, no)

    def _sides(self, question: Question) -> list[_Search]:
        answers = question.ask(self.features[:, question.feature])
        return [
            replace(
                self,
                features=self.features[side],
                binned=[replace(feature, bins=feature.bins[side]) for feature in self.binned],
                channels=np.ascontiguousarray(self.channels[:, side]),
            )
            for side in (answers, ~answers)
        ]

    def _histogram(self, bins: Ints, size: int) -> Floats:
        return np.stack([np.bincount(bins, channel, size) for channel in self.channels])

    def _leaves(self, sums: Floats) -> Floats:
        """The best total score of leaves, from their sums by channel along the first axis."""
        return np.where(sums[-1] > self.least_units - 0.5, self._worth(sums[:-1]), -np.inf)

    def _worth(self, totals: Floats) -> Floats:
        """Of leaves, from their total scores by action along the first axis."""
        if not self.whole_order:
            return totals.max(axis=0)
        return np.tensordot(0.5 ** np.arange(len(totals))[::-1], np.sort(totals, axis=0), 1)

    def _yes_sums(self, feature: Binned) -> Floats:
        return self._histogram(feature.bins, feature.answers.shape[1]) @ feature.answers.T

    def _stumps(self) -> list[Floats]:
        """For each feature, the value of each of its questions with two leaves below."""
        total = self.channels.sum(axis=1)[:, None]
        sums = map(self._yes_sums, self.binned)
        return [self._leaves(yes) + self._leaves(total - yes) for yes in sums]

    def _pairs(self) -> list[Floats]:
        """For each feature, the value of each of its questions with the best stumps below."""
        total = self.channels.sum(axis=1)[:, None]
        sums = [self._yes_sums(feature) for feature in self.binned]
        best = [np.stack([self._leaves(yes), self._leaves(total - yes)]) for yes in sums]
        for first, second in combinations_with_replacement(self._affordable(), 2):
            left, right = self.binned[first], self.binned[second]
            shape = left.answers.shape[1], right.answers.shape[1]
            joint = self._histogram(left.bins * shape[1] + right.bins, shape[0] * shape[1])
            both = left.answers @ joint.reshape(-1, *shape) @ right.answers.T
            only_left = sums[first][:, :, None] - both
            only_right = sums[second][:, None, :] - both
            neither = (total - sums[first])[:, :, None] - only_right
            yy, yn, ny, nn = map(self._leaves, (both, only_left, only_right, neither))
            under_left = np.stack([yy + yn, ny + nn]).max(axis=2)
            under_right = np.stack([yy + ny, yn + nn]).max(axis=1)
            best[first] = np.maximum(best[first], under_left - self.penalty)
            best[second] = np.maximum(best[second], under_right - self.penalty)
        return [sides.sum(axis=0) for sides in best]

    def _affordable(self) -> list[int]:
        """All the features, or on a very wide log those that do best alone."""
        channels, rows = self.channels.shape
        most = max(int((2 * WORK / (channels * (rows + CELLS_PER_PAIR))) ** 0.5), 4)
        if len(self.binned) <= most:
            return list(range(len(self.binned)))
        alone = np.array([value.max() for value in self._stumps()])
        return sorted(np.argsort(-alone, kind="stable")[:most].tolist())
