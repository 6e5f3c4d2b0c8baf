"""The warnings that gains, separate shifts, targets and segments can draw."""

from collections.abc import Iterator

from dropel.inference.notices import FEW_UNITS, at_radii
from dropel.inference.questions import Question, Subject
from dropel.inference.shifted.engine import ShiftedEngine
from dropel.inference.shifted.plan import Plan
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.estimate import variance_rows
from dropel_tasks.estimands.shifted.means import Means
from dropel_tasks.estimands.shifted.target import Unsupported
from dropel_tasks.wording import percent, prose_list

_FEW_VARIANCE_ROWS = 4
_MOST_UNSEEN_FALL = 1.0  # standard errors
_LEAST_SHORTFALL, _CLEAR_ERRORS = 0.15, 3.5  # of a mean importance weight, from 1


def of_shifted(engine: ShiftedEngine) -> Iterator[Notice]:
    plan, unsupported = engine.plan, engine.scored.unsupported
    yield from _of_target(unsupported, plan.inquiry.target_rows or 0)
    yield from _of_method(plan)
    if plan.inquiry.shift == "contexts" and any(plan.inquiry.radii):
        yield from _of_contexts(engine)
    if not unsupported.are_many:
        values = [Subject(name) for name in plan.policies if plan.has_values]
        for subject in [*values, *plan.gains]:
            if not engine.is_same(subject):
                yield from _of_tails(engine, subject)
        yield from _of_overlap(engine)


def _of_target(unsupported: Unsupported, rows: int) -> Iterator[Notice]:
    if unsupported.share:
        outcome = "Their part of the values is a guess."
        if unsupported.are_many:
            outcome = "No value is given."
        who = prose_list([f"{words} ({percent(share)})" for words, share in unsupported.who], 3)
        message = (
            f"The log holds nobody like {percent(unsupported.share)} of the target, about "
            f"{unsupported.share * rows:,.0f} of its {rows:,} rows: {who}. {outcome} "
            "Leave them out of the target, or log some decisions among them."
        )
        yield Notice("target_outside_log", message)


def _of_method(plan: Plan) -> Iterator[Notice]:
    inquiry = plan.inquiry
    if plan.gains and any(inquiry.radii) and not inquiry.has_shifted_gains:
        reason = f"need models of the reward, which {inquiry.estimator} lacks: use --estimator ldr"
        if inquiry.has_models:
            reason = "of the joint set need --divergence kl: use that, or --shift contexts"
        if inquiry.has_models and inquiry.ball.name == "kl":
            reason = "of the joint set are not known for a confounded logger: use --shift contexts"
        yield Notice(
            "no_shifted_gain",
            f"The gain is given with no shift only. Gains under a shift {reason}.",
        )


def _of_contexts(engine: ShiftedEngine) -> Iterator[Notice]:
    features = engine.schema.encoding.names
    others = [f"'{column}'" for column in engine.plan.inquiry.segments if column not in features]
    if others or not features:
        lacking = f"they do not include {prose_list(others, 3)}" if features else "there are none"
        message = (
            f"--shift contexts changes the mix of the features alone, and {lacking}. The worst "
            "cases allow for no change in anything else. Add to --features whatever may change."
        )
        yield Notice("narrow_shift", message)


def _of_tails(engine: ShiftedEngine, subject: Subject) -> Iterator[Notice]:
    inquiry, what = engine.plan.inquiry, "value" if subject.baseline is None else "gain"
    long, thin = [], []
    for radius in inquiry.radii:
        if (estimate := engine.estimate(Question(subject, radius))) is None:
            continue
        unseen = estimate.allowances.get("unseen tail")
        if unseen and unseen.below > _MOST_UNSEEN_FALL * estimate.std_error:
            long.append(radius)
        if radius and 0 < variance_rows(estimate.influence) < _FEW_VARIANCE_ROWS:
            thin.append(radius)
    if long:
        windfalls = f", or the best outcomes of '{subject.baseline}'," if subject.baseline else ""
        message = (
            f"The worst outcomes of '{subject.policy}'{windfalls} have a long tail. At "
            f"{at_radii(long)} the worst case of the {what} turns on rarer ones than the log "
            "holds, so it may be too hopeful, and its interval reaches far down. Use --shift "
            "contexts alone, or --shift rewards with --divergence cvar."
        )
        yield Notice("heavy_tail", message, subject.policy, min(long))
    elif thin:
        advice = "--shift contexts leans less on extreme rewards."
        if inquiry.shift == "contexts":
            advice = "Use a smaller δ."
        message = (
            f"At {at_radii(thin)}, the worst case of the {what} of '{subject.policy}' rests on a "
            f"handful of rows, and may be far off either way. {advice}"
        )
        yield Notice("thin_tail", message, subject.policy, min(thin))
    unshifted = engine.estimate(Question(subject))
    if inquiry.has_target and unshifted and unshifted.units < FEW_UNITS:
        message = (
            f"In the target, the {what} of '{subject.policy}' rests on {unshifted.units:.0f} "
            "effective rows of the log, and its interval may be too narrow. Log more in such "
            "contexts."
        )
        yield Notice("low_overlap", message, subject.policy)


def _of_overlap(engine: ShiftedEngine) -> Iterator[Notice]:
    """Contexts that never got a policy's action may be few in the log, and many in a part of it."""
    plan, scored = engine.plan, engine.scored

    def is_short(means: Means) -> bool:
        mean, error = means.mean_weight
        # Weights that are few by chance also show too little spread.
        return mean > 0 and 1 - mean > max(_LEAST_SHORTFALL, _CLEAR_ERRORS * error / mean**0.5)

    for name in plan.policies:
        places = {}
        if plan.inquiry.has_target and scored.means:
            places["the target"] = scored.means[plan.whole(Subject(name))][0]
        for column, partition in enumerate(scored.partitions if name in plan.featured else ()):
            levels = scored.means[plan.segmented(Subject(name), column)]
            for level, means in zip(partition.names, levels, strict=True):
                places[f"{partition.column}: {level}"] = means
        short = [
            f"{means.mean_weight[0]:.2g} in {place}"
            for place, means in places.items()
            if is_short(means)
        ]
        if short:
            message = (
                f"The importance weights of '{name}' should average 1, but average "
                f"{prose_list(short, 3)}. The log seldom or never takes its actions in some of "
                "those contexts, so its value and gain there are partly the model's guess, which "
                "the intervals do not allow for. Log those actions in such contexts."
            )
            yield Notice("mean_weight", message, name)
