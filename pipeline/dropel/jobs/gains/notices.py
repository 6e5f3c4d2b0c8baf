"""The warnings that gains, separate shifts, targets and segments can draw."""

from collections.abc import Iterator, Sequence

from dropel.inference.notices import FEW_UNITS, at_radii
from dropel.jobs.gains.entries import ShiftedEntries
from dropel.jobs.gains.questions import Questions, Subject
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.estimate import variance_rows
from dropel_tasks.estimands.shifted.means import Means
from dropel_tasks.estimands.shifted.partition import Partition
from dropel_tasks.estimands.shifted.target import Strangers
from dropel_tasks.wording import percent, prose_list

_FEW_VARIANCE_ROWS = 4
_MOST_UNSEEN_FALL = 1.0  # standard errors
_LEAST_SHORTFALL, _CLEAR_ERRORS = 0.15, 3.5  # of a mean importance weight, from 1


def of_shifted(
    entries: ShiftedEntries, settings: EvaluateSettings, partitions: Sequence[Partition],
    strangers: Strangers, target_rows: int, features: Sequence[str],
) -> Iterator[Notice]:  # fmt: skip
    yield from of_target(strangers, target_rows)
    yield from _of_method(settings, entries.questions)
    if settings.shift == "contexts" and any(entries.questions.radii):
        yield from _of_contexts(features, partitions)
    yield from _of_tails(entries)
    yield from _of_overlap(entries, partitions)


def of_target(strangers: Strangers, rows: int) -> Iterator[Notice]:
    if strangers.share:
        outcome = "Their part of the values is a guess."
        if strangers.are_many:
            outcome = "No value is given."
        who = prose_list([f"{words} ({percent(share)})" for words, share in strangers.who], 3)
        message = (
            f"The log holds nobody like {percent(strangers.share)} of the target, about "
            f"{strangers.share * rows:,.0f} of its {rows:,} rows: {who}. {outcome} Leave them out "
            "of the target, or log some decisions among them."
        )
        yield Notice("target_outside_log", message)


def _of_method(settings: EvaluateSettings, questions: Questions) -> Iterator[Notice]:
    if questions.gains and any(questions.radii) and not questions.has_shifted_gains:
        reason = f"need models of the reward, which {settings.estimator} lacks: use --estimator ldr"
        if settings.has_models:
            reason = "of the joint set need --divergence kl: use that, or --shift contexts"
        if settings.has_models and settings.ball.name == "kl":
            reason = "of the joint set are not known for a confounded logger: use --shift contexts"
        yield Notice(
            "no_shifted_gain",
            f"The gain is given with no shift only. Gains under a shift {reason}.",
        )


def _of_contexts(features: Sequence[str], partitions: Sequence[Partition]) -> Iterator[Notice]:
    others = [f"'{one.column}'" for one in partitions if one.column not in features]
    if others or not features:
        lacking = f"they do not include {prose_list(others, 3)}" if features else "there are none"
        message = (
            f"--shift contexts changes the mix of the features alone, and {lacking}. The worst "
            "cases allow for no change in anything else. Add to --features whatever may change."
        )
        yield Notice("narrow_shift", message)


def _of_tails(entries: ShiftedEntries) -> Iterator[Notice]:
    questions = entries.questions
    subjects: list[Subject] = [(name, None) for name in questions.policies if questions.has_values]
    for subject in [*subjects, *questions.gains]:
        ladder, what = entries.ladder(subject), "value" if subject[1] is None else "gain"
        if not ladder or entries.figures.is_same(subject):
            continue
        few = [
            radius
            for radius in questions.radii
            if radius and radius in ladder
            and 0 < variance_rows(ladder[radius].estimate.influence) < _FEW_VARIANCE_ROWS
        ]  # fmt: skip
        curve = questions.whole(subject)
        falls = entries.figures.unseen_falls(curve) if curve in entries.figures.means else []
        long = [
            radius
            for radius, fall in zip(curve.radii, falls, strict=False)
            if radius in questions.radii and fall > _MOST_UNSEEN_FALL * ladder[radius].std_error
        ]
        if long:
            windfalls = f", or the best outcomes of '{subject[1]}'," * (subject[1] is not None)
            message = (
                f"The worst outcomes of '{subject[0]}'{windfalls} have a long tail. At "
                f"{at_radii(long)} the worst case of the {what} turns on rarer ones than the log "
                "holds, so it may be too hopeful, and its interval reaches far down. Use --shift "
                "contexts alone, or --shift rewards with --divergence cvar."
            )
            yield Notice("heavy_tail", message, subject[0], min(long))
        elif few:
            advice = (
                "Use a smaller δ."
                if entries.figures.shift == "contexts"
                else "--shift contexts leans less on extreme rewards."
            )
            message = (
                f"At {at_radii(few)}, the worst case of the {what} of '{subject[0]}' rests on a "
                f"handful of rows, and may be far off either way. {advice}"
            )
            yield Notice("thin_tail", message, subject[0], min(few))
        if entries.figures.has_target and (units := ladder[0.0].estimate.units) < FEW_UNITS:
            message = (
                f"In the target, the {what} of '{subject[0]}' rests on {units:.0f} effective "
                "rows of the log, and its interval may be too narrow. Log more in such contexts."
            )
            yield Notice("low_overlap", message, subject[0])


def _of_overlap(entries: ShiftedEntries, partitions: Sequence[Partition]) -> Iterator[Notice]:
    """Contexts that never got a policy's action may be few in the log, and many in a part of it."""
    questions, means = entries.questions, entries.figures.means

    def is_short(one: Means) -> bool:
        mean, error = one.mean_weight
        # Weights that are few by chance also show too little spread.
        return mean > 0 and 1 - mean > max(_LEAST_SHORTFALL, _CLEAR_ERRORS * error / mean**0.5)

    for name in questions.policies if entries.is_answered else ():
        places = [
            (f"{partition.column}: {level}", one)
            for column, partition in enumerate(partitions)
            for level, one in zip(
                partition.names, means[questions.segmented((name, None), column)], strict=True
            )
        ]
        if entries.figures.has_target:
            places = [("the target", means[questions.whole((name, None))][0])]
        short = [f"{one.mean_weight[0]:.2g} in {place}" for place, one in places if is_short(one)]
        if short:
            message = (
                f"The importance weights of '{name}' should average 1, but average "
                f"{prose_list(short, 3)}. The log seldom or never takes its actions in some of "
                "those contexts, so its value and gain there are partly the model's guess, which "
                "the intervals do not allow for. Log those actions in such contexts."
            )
            yield Notice("mean_weight", message, name)
