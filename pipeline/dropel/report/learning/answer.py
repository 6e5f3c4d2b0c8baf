"""The opening: whether to switch to the learned policy, what it changes, and how it was valued."""

from dropel.report.switching.decision import recommend
from dropel.report.switching.gains import Gains
from dropel.report.text import interval, number, radius, spread
from dropel.report.values import Values, level_words
from dropel.schema.evaluation import Evaluation
from dropel.schema.gains import Recommendation
from dropel.schema.learning import Learning
from dropel_tasks.wording import count, percent, prose_list, quoted

_LEAST_SHARE = 0.005


def advise(result: Learning) -> Recommendation | None:
    advice, departure = recommend(result), result.learning.departure
    if advice and result.budget and not result.budget.baseline_fits:
        return _within_budget(result, advice)
    if advice is None or departure is None:
        return advice
    if departure.adopted:
        if not any(one.code == "no_clear_gain" for one in result.warnings):
            return advice
        message = f"{advice.message} But it is not shown to beat spending the budget at random."
        return advice.model_copy(update={"message": message})
    where = Values(result).where(result.learning.delta)
    but = ", but for the actions that --min-probability draws" * bool(result.learning.changed_share)
    message = (
        f"Don't switch from {quoted(advice.baseline)}: this log shows no change to it that clearly "
        f"gains {where}. The saved policy keeps it{but}."
    )
    return advice.model_copy(update={"message": message})


def _within_budget(result: Learning, advice: Recommendation) -> Recommendation | None:
    """A baseline that is over the budget is no choice. The rival is then spending at random."""
    assert result.budget is not None
    rival = as_evaluation(result)
    rival.comparisons = [one for one in rival.comparisons if one.baseline == single_name(result)]
    rival.gains = []
    if (found := recommend(rival)) is not None:
        found.message = (
            f"{quoted(advice.baseline)} uses up {result.budget.baseline_spend:.3g} for each row, "
            f"which is over the budget, so the rival is spending at random. {found.message}"
        )
    return found


def spoken(result: Learning) -> Gains:
    """For the sentences, which can speak of two rivals. The tables have the others."""
    rivals = [single_name(result) if result.single_action else "mean-optimal"]
    if result.gains or not result.budget or result.budget.baseline_fits:
        rivals += [one.baseline for one in result.comparisons[:1]]
    said = as_evaluation(result)
    said.comparisons = [one for one in said.comparisons if one.baseline in rivals]
    return Gains(said)


def as_evaluation(result: Learning) -> Evaluation:
    """With the best single action among the policies, so that one table shows them all."""
    fields = {key: value for key, value in result if key in Evaluation.model_fields}
    if single := result.single_action:
        name = single_name(result)
        fields["estimates"] = result.estimates + [
            one.model_copy(update={"policy": name}) for one in single.estimates
        ]
        fields["comparisons"] = result.comparisons + [
            one.model_copy(update={"baseline": name}) for one in single.comparisons
        ]
    fields["settings"] = result.settings | {"estimator": "ldr"}
    fields |= {"kind": "evaluate", "breakdowns": [], "crossings": []}
    return Evaluation.model_construct(None, **fields)


def single_name(result: Learning) -> str:
    single = result.single_action
    if result.budget or not single:
        return "at random"
    return "one ranking" if _is_ranking(result) else f"always:{single.action}"


def _is_ranking(result: Learning) -> bool:
    """Whether the rival that reads no context takes what is best of each decision's own items."""
    shares = result.single_action.action_shares.values() if result.single_action else [1.0]
    is_mixed = max(shares) < 1 - 1e-9 and not result.settings.get("min_probability")
    return result.learning.action_features is not None and is_mixed


def what_changes(result: Learning) -> str:
    learning, departure = result.learning, result.learning.departure
    if departure is None:
        return ""
    share = percent(departure.changed_share or 0.0)
    if departure.adopted:
        return f"The learned policy changes {share} of the baseline's decisions."
    if not departure.changed_share or departure.gain is None:
        return "The search found no change worth testing."
    gain = number(departure.gain, spread(departure), "+")
    return (
        f"The best that the search found changes {share} of the decisions. At δ = "
        f"{radius(learning.delta)} it gains {gain} ({level_words(result)} "
        f"{interval(departure, '+')})."
    )


def names(result: Learning) -> str:
    parts = ["'logged' is the policy that made the log"]
    if any(one.policy == "mean-optimal" for one in result.estimates):
        parts.append("'mean-optimal' was learned with no shift in mind")
    if (single := result.single_action) and result.budget:
        shares = single.action_shares.items()
        mix = [f"{action} for {percent(share)}" for action, share in shares if share > _LEAST_SHARE]
        parts.append(f"'at random' keeps to the budget but reads no feature ({', '.join(mix[:4])})")
    elif _is_ranking(result):
        parts.append("'one ranking' orders the items alike for every context")
    elif single:
        parts.append(f"{quoted(single_name(result))} is the best single action")
    return f"{prose_list(parts)}."


def honesty(result: Learning) -> str:
    learning = result.learning
    rows = count(learning.rows.report, "row")
    if learning.departure and not learning.departure.adopted:
        return ""
    if learning.cross_fit:
        return (
            f"Each of the {rows} was valued with a policy that learned without it. The saved "
            "policy learned from them all, and the intervals allow for the difference."
        )
    refitted = " The saved policy was then refitted on all rows, so it may differ a little."
    return (
        f"These figures come from {rows} that played no part in learning."
        f"{refitted * learning.refitted}"
    )
