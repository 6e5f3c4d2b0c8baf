"""Puts the result of `learn` together."""

from collections.abc import Mapping

from dropel.schema.evaluation import Evaluation
from dropel.schema.learning import LearnedPolicy, Learning, SingleAction
from dropel.settings.learn import LEARNED, SINGLE
from dropel_tasks.errors import SOUNDNESS_CODES, Notice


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
    diagnostics.policies = [entry for entry in diagnostics.policies if entry.policy != SINGLE]
    shared = ("rows", "actions", "objective", "confidence", "input", "curve", "worst_cases")
    estimates = sorted(values.estimates, key=lambda entry: -entry.delta)
    comparisons = sorted(values.comparisons, key=lambda entry: -entry.delta)
    result = Learning(
        **{key: getattr(values, key) for key in shared},
        estimates=[entry for entry in estimates if entry.policy != SINGLE],
        comparisons=[entry for entry in comparisons if entry.baseline != SINGLE],
        learning=learning,
        single_action=SingleAction(
            action=max(single, key=single.__getitem__),
            action_shares={**single},
            estimates=[entry for entry in estimates if entry.policy == SINGLE],
            comparisons=[entry for entry in comparisons if entry.baseline == SINGLE],
        ),
        diagnostics=diagnostics,
        warnings=doubts,
    )
    for key in ("shift", "gains", "losers", "segments"):
        if getattr(values, key) or (key == "losers" and values.gains):
            setattr(result, key, getattr(values, key))
    return result
