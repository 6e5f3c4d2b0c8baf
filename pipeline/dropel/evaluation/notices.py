"""Warnings about estimates: what was seen, what follows from it, and what to try."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from dropel.evaluation.diagnostics import model_losses, tail_growth, tail_risk, tilted_rows
from dropel.evaluation.intervals import variance_rows
from dropel_tasks.duals import KL
from dropel_tasks.errors import Notice

if TYPE_CHECKING:
    from dropel.evaluation.estimation import Estimation

# Each limit lies about where the coverage of 95% intervals falls below 90% on simulated logs.
_FEW_ROWS = 25
_LOW_OVERLAP = 0.02  # effective rows over those that an even choice of actions would give
_FEW_TILTED_ROWS = 30
_FEW_VARIANCE_ROWS = 2
_MOST_TAIL_RISK, _MOST_RISK_OF_A_LONG_TAIL = 1.1, 0.35  # standard errors
_LONG_TAIL = 1.2
_MOST_BIAS = 1.0  # standard errors
_LARGE_WEIGHT = 0.1  # one row's share of the squared weights
_FEW_CLUSTERS = 30
_RARE_ACTION = 10
_NAMED = 5

Finding = tuple[str, str]


def find(estimation: Estimation) -> list[Notice]:
    found = []
    for name in estimation.policies:
        findings = list(_support(estimation, name))
        if name in estimation.supported:
            findings += [*_overlap(estimation, name), *_weights(estimation, name)]
            findings += [*_bias(estimation, name), *_values(estimation, name)]
        found += [Notice(code, message, name) for code, message in findings]
    return found + [Notice(*finding) for finding in (*_whole(estimation), *_models(estimation))]


def _support(estimation: Estimation, name: str) -> Iterator[Finding]:
    found = estimation.overlaps[name]
    if found.unlogged:
        share = sum(found.unlogged.values())
        labels = sorted(found.unlogged, key=found.unlogged.__getitem__, reverse=True)
        outcome = "Its value leaves that part to the models."
        if not found.is_supported:
            outcome = "No value is given. Check the labels' spelling, or log those actions."
        yield (
            "unlogged_action",
            f"'{name}' puts {_percent(share)} of its probability on actions that the log never "
            f"holds: {_listed([repr(label) for label in labels])}. {outcome}",
        )
    elif not found.matched:
        yield (
            "no_overlap",
            f"'{name}' never agrees with the logged action, so the log says nothing about it. "
            "Check its column, or collect a log that explores more.",
        )


def _overlap(estimation: Estimation, name: str) -> Iterator[Finding]:
    found, weighted, fits = estimation.overlaps[name], estimation.weighted[name], estimation.fits
    if estimation.policies[name].is_logged:
        return
    rows = weighted.total**2 / sum(fold.sums.squared_mass for fold in estimation.folds)
    rows /= weighted.repeats
    thin = weighted.kish_rows < _LOW_OVERLAP * rows / min(fits.actions, 10) * 2
    largest = f"its largest weight is {found.largest[0]:,.4g}"
    clip = float(f"{fits.steady_clip:.1g}")
    to_clip = ""
    if found.least_propensity < 0.75 * clip:
        largest += f", and its least propensity {found.least_propensity:.2g}"
        to_clip = f" --clip {clip:g} would trade that noise for some bias."
    if found.scarce > 0.01:
        yield (
            "low_overlap",
            f"'{name}' puts {_percent(found.scarce)} of its probability on actions that the log "
            "almost never took in such contexts. There its value rests on the models, and the "
            "interval may be too narrow. Try a policy closer to the log, or --where.",
        )
    elif thin or found.effective < _FEW_ROWS:
        yield (
            "low_overlap",
            f"'{name}' rests on {found.effective:,.0f} effective rows of {fits.log.schema.rows:,}; "
            f"{largest}. The interval may be too narrow. Use a log with more independent rows "
            f"that agree with it.{to_clip}",
        )
    elif to_clip and found.largest[0] ** 2 > _LARGE_WEIGHT * found.squared_ratios:
        yield (
            "large_weight",
            f"One row makes {_percent(found.largest[0] ** 2 / found.squared_ratios)} of the "
            f"squared weights of '{name}': {largest}.{to_clip}",
        )


def _bias(estimation: Estimation, name: str) -> Iterator[Finding]:
    seen, wanted = estimation.biases[name].seen, estimation.fits.wanted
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


def _weights(estimation: Estimation, name: str) -> Iterator[Finding]:
    found, schema = estimation.overlaps[name], estimation.fits.log.schema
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
            f"{estimation.fits.clip:.3g}. That steadies the value, and biases it where the outcome "
            "model is wrong. A smaller --clip shows by how much.",
        )
    counts = dict(zip(schema.actions, schema.action_counts, strict=True))
    least = _RARE_ACTION * estimation.weighted[name].clustering
    rare = [a for a, share in found.actions.items() if share > 0 and 0 < counts[a] < least]
    if sum(found.actions[action] for action in rare) > 0.02:
        yield (
            "rare_action",
            f"'{name}' takes actions that the log holds in fewer than {_RARE_ACTION} independent "
            f"rows: {_listed([repr(action) for action in rare])}. What they give is mostly a "
            "guess.",
        )


def _values(estimation: Estimation, name: str) -> Iterator[Finding]:
    solved = [estimation.solved(name, radius) for radius in estimation.radii]
    if fell := [one.radius for one in solved if one.fell_back]:
        yield (
            "fallback",
            f"For '{name}' at {_radii(fell)}, {estimation.question.estimator} gave no value that "
            "a distribution of these rewards could have, so snips gave it. That relies on the "
            "propensities alone. More rows or better overlap would help.",
        )
    if len(estimation.fits.grid.knots) == 1:
        return
    if floored := [one for one in solved if one.solution.at_floor]:
        start = estimation.ball.floor_radius(floored[0].solution.least_mass)
        advice = f"Try δ below {start:.2g}." if start else "The log shows it no other outcome."
        yield (
            "at_floor",
            f"For '{name}' at {_radii([one.radius for one in floored])}, the worst case is its "
            f"worst logged outcome, which says nothing about the policy. {advice}",
        )
    tilted = [one for one in solved if one.solution.is_interior]
    is_long = tail_growth(estimation.weighted[name]) > _LONG_TAIL
    most_risk = _MOST_RISK_OF_A_LONG_TAIL if is_long else _MOST_TAIL_RISK
    if thin := [one for one in tilted if tilted_rows(one) < _FEW_TILTED_ROWS]:
        yield (
            "thin_tail",
            f"For '{name}' at {_radii([one.radius for one in thin])}, the worst case rests on as "
            f"few as {min(map(tilted_rows, thin)):,.0f} effective rows. Outcomes worse than any "
            "logged would change it, so it may be too hopeful. Use a smaller δ or more rows.",
        )
    elif heavy := [one.radius for one in tilted if tail_risk(one) > most_risk]:
        advice = "Use a smaller δ or more rows."
        if isinstance(estimation.ball, KL):
            advice = "--divergence chi2 or cvar leans less on the extremes."
        yield (
            "heavy_tail",
            f"For '{name}' at {_radii(heavy)}, one outcome a little worse than any logged would "
            "move the value, and the log is too small or its tail too long to rule that out. The "
            f"interval may be too hopeful. {advice}",
        )
    elif few := [
        one.radius for one in solved if 0 < variance_rows(one.errors) < _FEW_VARIANCE_ROWS
    ]:
        yield (
            "influential_rows",
            f"For '{name}' at {_radii(few)}, a handful of rows make most of the uncertainty, "
            "through extreme outcomes or weights. The interval may be too narrow.",
        )


def _whole(estimation: Estimation) -> Iterator[Finding]:
    schema = estimation.fits.log.schema
    if len(estimation.fits.grid.knots) == 1:
        yield (
            "constant_reward",
            f"'{schema.reward_name}' is the same in every row, so every policy has that value at "
            "every δ. Check that it is the right column.",
        )
    shares = next(iter(estimation.weighted.values())).mass
    if (units := round(1 / (shares @ shares))) < _FEW_CLUSTERS:
        unit = "cluster" if schema.has_cluster else "row"
        unit = unit if units == estimation.groups else f"effective {unit}"
        yield (
            "small_sample",
            f"The intervals rest on {units} {unit}{'s' * (units > 1)}, and may be too narrow."
            if estimation.groups > 1
            else f"One {unit} gives no interval, and its value says little.",
        )
    rare = [a for a, count in zip(schema.actions, schema.action_counts, strict=True) if count == 1]
    if rare and not schema.has_propensity:
        yield (
            "rare_action",
            f"The log holds these actions only once: {_listed([repr(a) for a in rare])}. Their "
            "propensities cannot be estimated. If they are misspellings, correct them.",
        )
    if estimation.question.estimator == "dm" and estimation.question.is_corrected:
        yield (
            "direct_method",
            "dm trusts the outcome model, and its intervals leave out that model's error, so they "
            "are too narrow. Use it as a baseline for ldr.",
        )
    if estimation.question.estimator in ("snips", "ips") and not schema.has_propensity:
        yield (
            "estimated_propensities",
            f"The intervals of {estimation.question.estimator} treat the estimated propensities "
            "as exact. Those of ldr allow for their error.",
        )


def _models(estimation: Estimation) -> Iterator[Finding]:
    """The default outcome model draws no warning: a correction that does harm is scaled down."""
    wanted, losses = estimation.fits.wanted, model_losses(estimation)
    advice = {"propensity": "If the action was drawn at random, give its chance as --propensity."}
    for name, is_default in (("propensity", wanted.propensity), ("mean reward", wanted.outcome)):
        if not is_default:
            advice[name] = "Try the default model, or a simpler one of your own."
    shares = next(iter(estimation.weighted.values())).mass
    for model in (one for one in losses if one["model"] in advice):
        if model["loss"] > (1.05 + 20 * shares @ shares) * model["constant_loss"] > 0:
            yield (
                "weak_model",
                f"Out of fold, the {model['model']} model does worse than a constant: its "
                f"{model['metric']} is {model['loss']:.3g} against {model['constant_loss']:.3g}. "
                f"The estimates lose precision, and may be biased. {advice[model['model']]}",
            )


def _radii(radii: Sequence[float]) -> str:
    return "δ = " + _listed([f"{radius:g}" for radius in radii])


def _listed(items: Sequence[str]) -> str:
    more = f" and {len(items) - _NAMED:,} more" if len(items) > _NAMED else ""
    return ", ".join(items[:_NAMED]) + more


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
