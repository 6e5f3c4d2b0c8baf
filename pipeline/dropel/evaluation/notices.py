"""Warnings about estimates: what was seen, what follows from it, and what to try."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from dropel.evaluation.diagnostics import model_losses, tail_risk, tilted_rows
from dropel.evaluation.intervals import variance_rows
from dropel_tasks.errors import Notice

if TYPE_CHECKING:
    from dropel.evaluation.estimation import Estimation

_FEW_ROWS = 50
_LOW_OVERLAP = 0.02  # effective rows over those that an even choice of actions would give
_FEW_TILTED_ROWS = 60
_FEW_VARIANCE_ROWS = 3
_MOST_TAIL_RISK = 0.4
_FEW_CLUSTERS = 30
_RARE_ACTION = 10
_NAMED = 5

Finding = tuple[str, str]


def find(estimation: Estimation) -> list[Notice]:
    found = []
    for name in estimation.policies:
        findings = list(_support(estimation, name))
        if name in estimation.supported:
            findings += [*_weights(estimation, name), *_values(estimation, name)]
        found += [Notice(code, message, name) for code, message in findings]
    return found + [Notice(*finding) for finding in _whole(estimation)]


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


def _weights(estimation: Estimation, name: str) -> Iterator[Finding]:
    found, schema = estimation.overlaps[name], estimation.fits.log.schema
    rows = sum(fold.sums.rows for fold in estimation.folds) / estimation.fits.split.repeats
    thin = found.effective < _LOW_OVERLAP * rows / min(len(schema.actions), 10) * 2
    if found.scarce > 0.01:
        yield (
            "low_overlap",
            f"'{name}' puts {_percent(found.scarce)} of its probability on actions that the log "
            "almost never took in such contexts. There its value rests on the models, and the "
            "interval may be too narrow. Try a policy closer to the log, or --where.",
        )
    elif not estimation.policies[name].is_logged and (thin or found.effective < _FEW_ROWS):
        yield (
            "low_overlap",
            f"'{name}' rests on {found.effective:,.0f} effective rows of {rows:,.0f}, and its "
            f"largest weight is {found.largest[0]:,.4g}. The interval may be too narrow. Use more "
            "rows or a policy closer to the log; --clip trades this noise for bias.",
        )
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
    rare = [a for a, share in found.actions.items() if share > 0 and 0 < counts[a] < _RARE_ACTION]
    if sum(found.actions[action] for action in rare) > 0.02:
        yield (
            "rare_action",
            f"'{name}' takes actions that the log holds fewer than {_RARE_ACTION} times: "
            f"{_listed([repr(action) for action in rare])}. What they give is mostly a guess.",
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
    if thin := [one for one in tilted if tilted_rows(one) < _FEW_TILTED_ROWS]:
        yield (
            "thin_tail",
            f"For '{name}' at {_radii([one.radius for one in thin])}, the worst case rests on as "
            f"few as {min(map(tilted_rows, thin)):,.0f} effective rows. Outcomes worse than any "
            "logged would change it, so it may be too hopeful. Use a smaller δ or more rows.",
        )
    elif heavy := [one.radius for one in tilted if tail_risk(one) > _MOST_TAIL_RISK]:
        yield (
            "heavy_tail",
            f"For '{name}' at {_radii(heavy)}, one outcome a little worse than any logged would "
            "move the value, and the log is too small or its tail too long to rule that out. The "
            "interval may be too hopeful. --divergence chi2 or cvar leans less on the extremes.",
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
    if estimation.groups < _FEW_CLUSTERS:
        unit = "cluster" if schema.has_cluster else "row"
        yield (
            "small_sample",
            f"The intervals rest on {estimation.groups} {unit}s, and may be too narrow."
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
    for model in model_losses(estimation):
        if model["loss"] > (1.05 + 20 / schema.rows) * model["constant_loss"] > 0:
            yield (
                "weak_model",
                f"Out of fold, the {model['model']} model does worse than a constant: its "
                f"{model['metric']} is {model['loss']:.3g} against {model['constant_loss']:.3g}. "
                "The estimates lose precision, and may be biased. Try a simpler model.",
            )


def _radii(radii: Sequence[float]) -> str:
    return "δ = " + _listed([f"{radius:g}" for radius in radii])


def _listed(items: Sequence[str]) -> str:
    more = f" and {len(items) - _NAMED:,} more" if len(items) > _NAMED else ""
    return ", ".join(items[:_NAMED]) + more


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
