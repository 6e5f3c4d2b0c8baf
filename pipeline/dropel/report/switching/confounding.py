"""How strong a hidden cause would undo a gain, and the bounds that such causes leave."""

from collections.abc import Sequence

from dropel.report.blocks import Row, Section, Table
from dropel.report.estimates import BRIEF_ROWS
from dropel.report.text import interval, number, spread
from dropel.report.values import level_words
from dropel.schema.evaluation import Evaluation
from dropel.schema.gains import ConfoundingBound, ConfoundingBreakdown
from dropel_tasks.wording import MISSING, prose_list, quoted

_NAMED = 3
_ENDS = {
    "already_below": "no gain even with none",
    "never": "never reached",
    "beyond": "not reached at any L that was tried",
    "unsupported": "unsupported",
}


def hidden_cause(result: Evaluation, policy: str) -> str:
    end = next((one for one in result.confounding_breakdowns if one.policy == policy), None)
    if end is None or end.status == "already_below":
        return ""
    if end.status == "unsupported":
        return "This run cannot say how strong a hidden cause would undo it; see the warnings."
    if end.status == "ok":
        return (
            "A hidden cause could undo the gain if it changed the odds of an action by a factor "
            f"of L = {_odds(end.odds)} ({level_words(result)} {_range(end)}). {_rival(result, end)}"
        ).strip()
    if end.ci_low is None:
        return "No hidden cause, however strong, undoes the gain."
    if end.ci_low == 1:
        return "If the gain is real, no hidden cause that was tried undoes it."
    if end.status == "never":
        return (
            "By the estimate no hidden cause undoes the gain, but the log rules that out only up "
            f"to a factor of L = {_odds(end.ci_low)} in the odds of an action."
        )
    return (
        "To undo the gain, a hidden cause would have to change the odds of an action by a factor "
        f"of more than L = {_odds(end.ci_low)}."
    )


def _rival(result: Evaluation, end: ConfoundingBreakdown) -> str:
    known = [one for one in result.feature_odds if one.odds is not None]
    if not known or end.odds is None:
        return ""
    stronger = [one for one in known if (one.odds or 1) >= end.odds]
    if not stronger:
        return "No logged feature is that strong."
    return f"One as strong as {quoted(stronger[-1].feature)} would be enough."


def observed_causes(result: Evaluation) -> str:
    named = [
        f"{_odds(one.odds)} for {quoted(one.feature)}"
        for one in result.feature_odds
        if one.odds is not None
    ]
    if not named:
        return ""
    return (
        "For scale, had one of the strongest logged features been hidden, L would be "
        f"{prose_list(named[:_NAMED])}."
    )


def brief_bound_table(result: Evaluation) -> Table:
    """Of many policies, the gains alone. At L = 1 the bounds only repeat the estimates."""
    bounds = [bound for bound in result.confounding_bounds if bound.odds > 1]
    if len(bounds) > BRIEF_ROWS:
        bounds = [bound for bound in bounds if bound.baseline is not None] or bounds
    return _bounds(result, bounds)


def confounding_section(result: Evaluation) -> Section:
    if not (result.confounding_bounds or result.confounding_breakdowns):
        return Section("", [])
    ends = [
        Row(
            [
                end.policy,
                _odds(end.odds) if end.odds is not None else "",
                _range(end) if end.ci_low is not None else "",
                _ENDS.get(end.status, ""),
            ]
        )
        for end in result.confounding_breakdowns
    ]
    features = [Row([one.feature, _odds(one.odds)]) for one in result.feature_odds]
    return Section(
        "If the log misses a cause",
        [
            "A hidden cause is something that the log lacks, and that swayed both the action and "
            "the outcome. Its strength L is the most that it multiplies or divides the odds of an "
            "action by; at L = 1 there is none. More rows narrow an interval, but not the bounds.",
            _bounds(result, result.confounding_bounds),
            Table(
                "The L at which the gain with no shift reaches 0",
                ["Policy", "L", level_words(result), "Note"],
                ends,
                words=(0, 3),
            ),
            Table(
                "The L of each logged feature, had it been hidden",
                ["Feature", "L"],
                features,
                note="Leaving the feature out changes the odds by less than this in 95% of rows.",
                folded=len(features) > 12,
            ),
        ],
        chart="confounding",
    )


def _bounds(result: Evaluation, bounds: Sequence[ConfoundingBound]) -> Table:
    rows = []
    for bound in bounds:
        sign, error = "+" * (bound.baseline is not None), spread(bound)
        what = "value" if bound.baseline is None else f"gain over {quoted(bound.baseline)}"
        ends = [number(end, error, sign) for end in (bound.lower, bound.upper)]
        rows.append(Row([bound.policy, what, f"{bound.odds:.4g}", *ends, interval(bound, sign)]))
    return Table(
        "Bounds under hidden causes of strength L, with no shift",
        ["Policy", "Of its", "L", "Lower", "Upper", level_words(result)],
        rows,
        words=(0, 1),
    )


def _odds(odds: float | None) -> str:
    """With two digits of its distance from 1, at least."""
    if odds is None:
        return MISSING
    decimals = 0 if odds >= 20 or odds == 1 else 1 if odds >= 2 else 2 if odds >= 1.1 else 3
    return f"{odds:,.{decimals}f}"


def _range(end: ConfoundingBreakdown) -> str:
    if end.ci_low is None:
        return MISSING
    return f"{_odds(end.ci_low)} " + (
        "or more" if end.ci_high is None else f"to {_odds(end.ci_high)}"
    )
