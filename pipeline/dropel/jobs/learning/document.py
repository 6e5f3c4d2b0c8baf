"""Puts the result of `learn` together."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from dropel.schema.evaluation import Comparison, Estimate, Evaluation
from dropel.schema.learning import LearnedPolicy, Learning, SingleAction
from dropel.settings.learn import LEARNED, SINGLE
from dropel_tasks.errors import SOUNDNESS_CODES, Notice

Entry = TypeVar("Entry", Estimate, Comparison)


def assemble(
    values: Evaluation, learning: LearnedPolicy, single: Mapping[str, float], doubts: list[Notice]
) -> Learning:
    """`single` holds the best single action's shares. Its figures go under a key of their own."""
    doubts = doubts + [
        notice
        for notice in values.warnings
        if notice.policy in (None, LEARNED)
        or (notice.code in SOUNDNESS_CODES and notice.policy != SINGLE)
    ]
    diagnostics = values.diagnostics
    diagnostics.policies = [one for one in diagnostics.policies if one.policy != SINGLE]
    shared = ("rows", "actions", "objective", "confidence", "input", "curve", "worst_cases")
    result = Learning(
        **{key: getattr(values, key) for key in shared},
        estimates=_widest_first([one for one in values.estimates if one.policy != SINGLE]),
        comparisons=_widest_first([one for one in values.comparisons if one.baseline != SINGLE]),
        learning=learning,
        single_action=SingleAction(
            action=max(single, key=single.__getitem__),
            action_shares={**single},
            estimates=_widest_first([one for one in values.estimates if one.policy == SINGLE]),
            comparisons=_widest_first(
                [one for one in values.comparisons if one.baseline == SINGLE]
            ),
        ),
        diagnostics=diagnostics,
        warnings=doubts,
    )
    for key in ("shift", "gains", "losers", "segments"):
        if getattr(values, key) or (key == "losers" and values.gains):
            setattr(result, key, getattr(values, key))
    return result


def _widest_first(entries: Sequence[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda entry: -entry.delta)
