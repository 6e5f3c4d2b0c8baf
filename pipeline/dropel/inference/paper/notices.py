"""Warnings about robust values: what was seen, what follows from it, and what to try."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from dropel.inference.notices import at_radii, of_estimates, of_sample
from dropel.inference.questions import Inquiry
from dropel_tasks.data.schema import Schema
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.robust_value.diagnostics import (
    Overlap,
    tail_growth,
    tail_risk,
    tilted_rows,
)
from dropel_tasks.estimands.robust_value.disagreement import Disagreement
from dropel_tasks.estimands.robust_value.distributions import Weighted
from dropel_tasks.estimands.robust_value.estimand import Values
from dropel_tasks.estimands.robust_value.estimates import estimate_of
from dropel_tasks.estimands.robust_value.far_rewards import outliers
from dropel_tasks.estimands.robust_value.gaps import Gap
from dropel_tasks.estimands.robust_value.policy_value import PolicyValue, ShrunkValue
from dropel_tasks.estimands.robust_value.shrinkage import MANY_ACTIONS
from dropel_tasks.models.structure import Wanted
from dropel_tasks.sets import KL
from dropel_tasks.wording import count, listing, percent

# Each limit lies about where the coverage of 95% intervals falls below 90% on simulated logs.
_FEW_ROWS = 25
_LOW_OVERLAP = 0.02  # effective rows over those that an even choice of actions would give
_MOST_SCARCE = 0.01
_FEW_TILTED_ROWS = 30
_MOST_TAIL_RISK, _MOST_RISK_OF_A_LONG_TAIL = 1.1, 0.35  # standard errors
_LONG_TAIL = 1.2
_MOST_BIAS = 1.0  # standard errors
_LARGE_WEIGHT = 0.1  # one row's share of the squared weights
_RARE_ACTION = 10
_FEW_DISAGREEING = 10
_NEARLY_THE_SAME = 0.1  # the share of decisions; two learners often end up this close
_WILD, _WORTH_SHRINKING = 0.05, 0.25  # effective rows over all; the share of the variance to save

Finding = tuple[str, str]


@dataclass(frozen=True)
class Fitting:
    """How the models were fitted, which decides what advice can help."""

    defaults: Wanted
    clip: float
    steady_clip: float


def of_values(
    values: Values,
    inquiry: Inquiry,
    radii: Sequence[float],
    schema: Schema,
    fitting: Fitting,
    gaps: Mapping[str, Gap],
) -> Iterator[Notice]:
    for name, policy in values.policies.items():
        findings = list(_support(name, policy.overlap))
        if policy.overlap.is_supported:
            findings += _overlap(name, policy, schema, fitting.steady_clip, gaps.get(name))
            findings += _weights(name, policy, schema, fitting.clip)
            findings += _wild_weights(name, policy, schema)
            findings += _bias(name, policy.bias.seen, fitting.defaults)
        yield from (Notice(*finding, name) for finding in findings)
        if policy.overlap.is_supported:
            yield from _statuses(name, policy, radii)
            yield from (tails := list(_tails(name, policy, radii)))
            spared = [one for one in radii if all(one < (tail.from_delta or 0) for tail in tails)]
            yield from of_estimates(
                name, {radius: estimate_of(policy.at(radius)) for radius in spared}
            )
    for pair, apart in values.pairs.items():
        if inquiry.deciding is None or pair in inquiry.deciding:
            yield from (Notice(*finding, pair[0]) for finding in _of_comparison(*pair, apart))
        elif pair in inquiry.rivals and apart.share > _NEARLY_THE_SAME:
            # A doubt about a comparison that decides nothing is the rival's, and blocks no verdict.
            yield from (Notice(*finding, pair[1]) for finding in _of_comparison(*pair, apart))
    first = next(iter(values.policies.values()))
    yield from of_sample(first.weighted.group_shares, schema.has_cluster)
    whole = [*_whole(values, first, schema), *_outliers(first.weighted, schema)]
    whole += _models(values, first, fitting.defaults)
    yield from (Notice(*finding) for finding in whole)


def _support(name: str, found: Overlap) -> Iterator[Finding]:
    if found.unlogged:
        share = sum(found.unlogged.values())
        labels = sorted(found.unlogged, key=found.unlogged.__getitem__, reverse=True)
        outcome = "Its value leaves that part to the models."
        if not found.is_supported:
            outcome = "No value is given. Check the labels' spelling, or log those actions."
        yield (
            "unlogged_action",
            f"'{name}' puts {percent(share)} of its probability on actions that the log never "
            f"holds: {_labels(labels)}. {outcome}",
        )
    elif not found.matched:
        yield (
            "no_overlap",
            f"'{name}' never agrees with the logged action, so the log says nothing about it. "
            "Check its column, or collect a log that explores more.",
        )


def _overlap(
    name: str, policy: PolicyValue, schema: Schema, steady_clip: float, gap: Gap | None
) -> Iterator[Finding]:
    found, weighted = policy.overlap, policy.weighted
    if policy.is_logged:
        return
    rows = weighted.total**2 / sum(fold.sums.squared_weight for fold in weighted.folds)
    rows /= weighted.repeats
    thin = weighted.kish_rows < _LOW_OVERLAP * rows / min(len(schema.actions), 10) * 2
    thin &= weighted.kish_rows < found.matched / 2  # a small arm of even weights is only small
    largest = f"its largest weight is {found.largest[0]:,.4g}"
    clip = float(f"{steady_clip:.1g}")
    to_clip = ""
    if found.least_propensity < 0.75 * clip:
        largest += f", and its least propensity {found.least_propensity:.2g}"
        to_clip = f" --clip {clip:g} would trade that noise for some bias."
    if gap is not None and gap.share > max(_MOST_SCARCE, found.scarce / 2):
        yield (
            "low_overlap",
            f"Where {gap.words} ({percent(gap.share)} of the log), the actions of '{name}' were "
            "seldom or never taken. There its value is a guess, which the interval does "
            "not allow for. Let it act there as the log did, or leave those rows out: --where.",
        )
    elif found.scarce > _MOST_SCARCE:
        yield (
            "low_overlap",
            f"'{name}' puts {percent(found.scarce)} of its probability on actions that the log "
            "almost never took in such contexts. There its value rests on the models, and the "
            "interval may be too narrow. Try a policy closer to the log, or --where.",
        )
    elif thin or found.effective < _FEW_ROWS:
        yield (
            "low_overlap",
            f"'{name}' rests on {found.effective:,.0f} effective rows of {schema.rows:,}; "
            f"{largest}. The interval may be too narrow. Use a log with more independent rows "
            f"that agree with it.{to_clip}",
        )
    elif to_clip and found.largest[0] ** 2 > _LARGE_WEIGHT * found.squared_ratios:
        yield (
            "large_weight",
            f"One row makes {percent(found.largest[0] ** 2 / found.squared_ratios)} of the "
            f"squared weights of '{name}': {largest}.{to_clip}",
        )


def _wild_weights(name: str, policy: PolicyValue, schema: Schema) -> Iterator[Finding]:
    weighted = policy.weighted
    if isinstance(policy, ShrunkValue) or weighted.kish_rows > _WILD * schema.rows:
        return
    variance = (policy.at(0.0).std_error / weighted.grid.scale) ** 2
    if policy.shrinkage.saving > _WORTH_SHRINKING * variance > 0:
        yield (
            "wild_weights",
            f"The weights of '{name}' leave {weighted.kish_rows:,.0f} effective rows of "
            f"{schema.rows:,}, and the correction that they make to the models looks like noise. "
            "--shrink-weights would probably bring its value closer to the truth.",
        )


def _of_comparison(name: str, baseline: str, apart: Disagreement) -> Iterator[Finding]:
    if apart.is_real and (units := min(apart.units)) < _FEW_DISAGREEING:
        thin = name if apart.units[0] == units else baseline
        yield (
            "thin_comparison",
            f"'{name}' and '{baseline}' differ in {percent(apart.share)} of their decisions, and "
            f"there only {units:.0f} effective rows show what '{thin}' would get. The interval of "
            "their difference may be too narrow. Log those actions more often in those contexts.",
        )


def _bias(name: str, seen: float, wanted: Wanted) -> Iterator[Finding]:
    if seen > _MOST_BIAS:
        advice = "Give the logged propensities, or add a feature for the logging policy's rule."
        if not (wanted.propensity and wanted.outcome):
            advice = "Try the default models in place of your own, or more flexible ones."
        yield (
            "nonlinear_confounding",
            f"For '{name}', the propensity and outcome models both err in the same contexts, "
            f"which biases the value by at least {seen:.2g} standard errors. The interval is "
            f"widened for that, but more may be hidden. {advice}",
        )


def _weights(name: str, policy: PolicyValue, schema: Schema, clip: float) -> Iterator[Finding]:
    found = policy.overlap
    if abs(found.mean_weight - 1) > max(0.15, 3.5 * found.mean_weight_error):
        yield (
            "mean_weight",
            f"The importance weights of '{name}' average {found.mean_weight:.3g}, not 1. The "
            "propensities are wrong, or the log never takes some of its actions in some contexts. "
            "The value may be biased: check the propensities and the features.",
        )
    if found.clipped and (schema.has_propensity or found.clipped > 0.005 * found.matched):
        yield (
            "clipped",
            f"For '{name}', {found.clipped:,} propensities were raised to "
            f"{clip:.3g}. That steadies the value, and biases it where the outcome "
            "model is wrong. A smaller --clip shows by how much.",
        )
    counts = dict(zip(schema.actions, schema.action_counts, strict=True))
    least = _RARE_ACTION * policy.weighted.clustering
    rare = [a for a, share in found.actions.items() if share > 0 and 0 < counts[a] < least]
    if sum(found.actions[action] for action in rare) > 0.02:
        advice = ""
        if len(rare) > MANY_ACTIONS and schema.items is None:
            advice = " With --action-features, each would learn from those that are like it."
        yield (
            "rare_action",
            f"'{name}' takes actions that the log holds in fewer than {_RARE_ACTION} independent "
            f"rows: {_labels(rare)}. What they give is mostly a guess.{advice}",
        )


def _statuses(name: str, policy: PolicyValue, radii: Sequence[float]) -> Iterator[Notice]:
    solved = [policy.at(radius) for radius in radii]
    if fell := [one.radius for one in solved if one.fell_back]:
        yield Notice(
            "fallback",
            f"For '{name}' at {at_radii(fell)}, {policy.estimator} gave no value that "
            "a distribution of these rewards could have, so snips gave it. That relies on the "
            "propensities alone. More rows or better overlap would help.",
            name,
            min(fell),
        )
    if len(policy.weighted.grid.knots) == 1:
        return
    if floored := [one for one in solved if one.solution.at_floor]:
        start = policy.ball.floor_radius(floored[0].solution.least_mass)
        advice = f"Try δ below {start:.2g}." if start else "The log shows it no other outcome."
        yield Notice(
            "at_floor",
            f"For '{name}' at {at_radii([one.radius for one in floored])}, the worst case is its "
            f"worst logged outcome, which says nothing about the policy. {advice}",
            name,
        )


def _tails(name: str, policy: PolicyValue, radii: Sequence[float]) -> Iterator[Notice]:
    tilted = [one for one in map(policy.at, radii) if one.solution.is_interior]
    is_long = tail_growth(policy.weighted) > _LONG_TAIL
    most_risk = _MOST_RISK_OF_A_LONG_TAIL if is_long else _MOST_TAIL_RISK
    heavy = [one.radius for one in tilted if tail_risk(one) > most_risk]
    if thin := [one for one in tilted if tilted_rows(one) < _FEW_TILTED_ROWS]:
        yield Notice(
            "thin_tail",
            f"For '{name}' at {at_radii([one.radius for one in thin])}, the worst case rests on as "
            f"few as {min(map(tilted_rows, thin)):,.0f} effective rows. Outcomes worse than any "
            "logged would change it, so it may be too hopeful. Use a smaller δ or more rows.",
            name,
            min([*heavy, *(one.radius for one in thin)]),
        )
    elif heavy:
        advice = "Use a smaller δ or more rows."
        if isinstance(policy.ball, KL):
            advice = "--divergence chi2 or cvar leans less on the extremes."
        yield Notice(
            "heavy_tail",
            f"For '{name}' at {at_radii(heavy)}, one outcome a little worse than any logged would "
            "move the value, and the log is too small or its tail too long to rule that out. The "
            f"interval may be too hopeful. {advice}",
            name,
            min(heavy),
        )


def _whole(values: Values, first: PolicyValue, schema: Schema) -> Iterator[Finding]:
    if len(first.weighted.grid.knots) == 1:
        yield (
            "constant_reward",
            f"'{schema.reward_name}' is the same in every row, so every policy has that value at "
            "every δ. Check that it is the right column.",
        )
    rare = [a for a, rows in zip(schema.actions, schema.action_counts, strict=True) if rows == 1]
    if rare and not schema.has_propensity:
        yield (
            "rare_action",
            f"The log holds these actions only once: {_labels(rare)}. Their "
            "propensities cannot be estimated. If they are misspellings, correct them.",
        )
    if first.estimator == "dm" and not all(one.is_logged for one in values.policies.values()):
        yield (
            "direct_method",
            "dm trusts the outcome model, and its intervals leave out that model's error, so they "
            "are too narrow. Use it as a baseline for ldr.",
        )
    if first.estimator in ("snips", "ips") and not schema.has_propensity:
        yield (
            "estimated_propensities",
            f"The intervals of {first.estimator} treat the estimated propensities "
            "as exact. Those of ldr allow for their error.",
        )


def _outliers(weighted: Weighted, schema: Schema) -> Iterator[Finding]:
    if (found := outliers(weighted)) is None:
        return
    extremes = [row for fold in weighted.folds for row in fold.sums.extremes]
    row = max(extremes) if found.direction > 0 else min(extremes)
    sign = -1 if schema.is_cost else 1
    action = "" if schema.is_long else f", whose action is '{schema.actions[row.action]}',"
    more = f", and {count(found.rows - 1, 'more row')} far out too" * (found.rows > 1)
    reach = "up to" if sign * found.direction > 0 else "down to"
    others = float(f"{sign * found.nearest_other + 0.0:.3g}")
    yield (
        "outlier",
        f"Row {row.index + 1:,} of the {schema.rows:,} in use{action} has "
        f"{sign * row.reward:,.7g} in '{schema.reward_name}'{more}. The rest go {reach} about "
        f"{others:,.7g}. That makes {percent(found.share)} of the column's variance, and can "
        "decide a worst case. If it is an error, or not what you mean to measure, cap the column "
        "or leave it out with --where.",
    )


def _models(values: Values, first: PolicyValue, wanted: Wanted) -> Iterator[Finding]:
    """The default outcome model draws no warning: a correction that does harm is scaled down."""
    advice = {"propensity": "If the action was drawn at random, give its chance as --propensity."}
    for name, is_default in (("propensity", wanted.propensity), ("mean reward", wanted.outcome)):
        if not is_default:
            advice[name] = "Try the default model, or a simpler one of your own."
    shares = first.weighted.group_shares
    for model in (one for one in values.losses if one.model in advice):
        if model.loss > (1.05 + 20 * shares @ shares) * model.constant_loss > 0:
            yield (
                "weak_model",
                f"Out of fold, the {model.model} model does worse than a constant: its "
                f"{model.metric} is {model.loss:.3g} against {model.constant_loss:.3g}. "
                f"The estimates lose precision, and may be biased. {advice[model.model]}",
            )


def _labels(actions: Iterable[str]) -> str:
    return listing(map(repr, actions), 5)
