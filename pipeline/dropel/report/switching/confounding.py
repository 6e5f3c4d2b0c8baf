"""How strong a hidden cause would undo a gain, and the bounds that such causes leave."""

import math
from collections.abc import Sequence

from dropel.report.blocks import Curves, Point, Row, Section, Series, Table, Tick
from dropel.report.estimates import BRIEF_ROWS, REACHED, drawn_up_to, falling
from dropel.report.text import interval, number, spread
from dropel.report.values import level_words
from dropel.schema.evaluation import Evaluation
from dropel.schema.gains import ConfoundingBound, ConfoundingBreakdown
from dropel_tasks.wording import MISSING, prose_list, quoted

_NAMED = 3
_UNTESTED = (
    "The propensities were estimated: unless the action was random, this assumes that the features "
    "hold every cause of it. --confounding says how much that matters."
)


def hidden_cause(result: Evaluation, policy: str) -> str:
    end = next((one for one in result.confounding_breakdowns if one.policy == policy), None)
    if end is None:
        is_estimated = any(one.model == "propensity" for one in result.diagnostics.models)
        return _UNTESTED * (is_estimated and not result.confounding_bounds)
    if end.status == "already_below":
        return _undoing_a_loss(result, end)
    if end.status == "unsupported":
        return "This run cannot say how strong a hidden cause would undo it; see the warnings."
    if end.status == "ok":
        return _could_undo(result, "gain", end.odds, end.ci_low, end.ci_high)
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


def loss_may_be_undone(result: Evaluation, policy: str) -> bool:
    """Whether hidden causes as strong as those that were allowed for leave room for a gain."""
    return any(
        bound.odds > 1 and (bound.ci_high or 0.0) > 0
        for bound in result.confounding_bounds
        if bound.policy == policy and bound.baseline is not None
    )


def _undoing_a_loss(result: Evaluation, end: ConfoundingBreakdown) -> str:
    if end.gain_ci_high is None or end.gain_ci_high >= 0:  # the loss is not clear as it is
        return ""
    if end.loss_odds is not None:
        return _could_undo(result, "loss", end.loss_odds, end.loss_ci_low, end.loss_ci_high)
    if end.loss_ci_low is None:
        return ""
    return (
        "To undo the loss, a hidden cause would have to change the odds of an action by a factor "
        f"of more than L = {_odds(end.loss_ci_low)}."
    )


def _could_undo(
    result: Evaluation, what: str, odds: float | None, low: float | None, high: float | None
) -> str:
    return (
        f"A hidden cause could undo the {what} if it changed the odds of an action by a factor of "
        f"L = {_odds(odds)} ({level_words(result)} {_range(low, high)}). {_rival(result, odds)}"
    ).strip()


def _rival(result: Evaluation, undoing: float | None) -> str:
    known = [one for one in result.feature_odds if one.odds is not None]
    if not known or undoing is None:
        return ""
    stronger = [one for one in known if (one.odds or 1) >= undoing]
    if not stronger:
        name, odds = quoted(known[0].feature), _odds(known[0].odds)
        return f"No logged feature is that strong: the strongest, {name}, has L = {odds}."
    name, odds = quoted(stronger[-1].feature), _odds(stronger[-1].odds)
    return f"One as strong as the logged feature {name} (L = {odds}) would be enough."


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
                _range(end.ci_low, end.ci_high) if end.ci_low is not None else "",
                REACHED.get(end.status, ""),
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
            _curves(result),
            _bounds(result, result.confounding_bounds),
            Table(
                "The L at which the gain with no shift reaches 0",
                ["Policy", "L", level_words(result), "Note"],
                ends,
                words=(0, 3),
                folded=len(ends) == 1,
            ),
            Table(
                "The L of each logged feature, had it been hidden",
                ["Feature", "L"],
                features,
                note="Leaving the feature out changes the odds by less than this in 95% of rows.",
                folded=bool(result.confounding_curves) or len(features) > 12,
            ),
        ],
        chart="confounding",
    )


def _curves(result: Evaluation) -> Curves:
    """Up to the L that matters: asked for, undoing a gain, or that of a logged feature."""
    bounds, ends = result.confounding_curves, {e.policy: e for e in result.confounding_breakdowns}
    marks = [Tick(one.odds, one.feature) for one in result.feature_odds if one.odds is not None]
    reaches = [math.inf if e.status in ("never", "beyond") else e.odds for e in ends.values()]
    asked = result.shift.confounding if result.shift else 1.0
    wanted = [asked, *(mark.value for mark in marks), *reaches]
    last = drawn_up_to([one.odds for one in bounds], wanted)
    series = []
    for policy, end in ends.items():
        own = [one for one in bounds if one.policy == policy and one.odds <= last]
        if any(one.lower or one.upper for one in own):
            flags = [Point(end.odds, 0.0)] if end.status == "ok" and end.odds else []
            least = [Point(b.odds, b.lower or 0.0, b.ci_low, b.lower) for b in own]
            most = [Point(b.odds, b.upper or 0.0, b.upper, b.ci_high) for b in own]
            series.append(Series(f"{policy}: the least", falling(least), flags))
            series += [Series(f"{policy}: the most", falling(most, -1))] * (len(ends) == 1)
    return Curves(
        series,
        x_label="strength of the hidden cause, L (log scale)",
        y_label=f"gain over {quoted(bounds[0].baseline or '')}, with no shift" if bounds else "",
        level=0.0,
        level_name="no gain",
        flag_name="the L that undoes the gain",
        note=f"The true gain may lie anywhere between the bounds. The shading widens them to a "
        f"{level_words(result)}.",
        x_scale="log",
        x_marks=marks,
        x_marks_name="a logged feature, had it been hidden",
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


def _range(low: float | None, high: float | None) -> str:
    if low is None:
        return MISSING
    return f"{_odds(low)} " + ("or more" if high is None else f"to {_odds(high)}")
