"""Adds to the result of `evaluate` what its baseline, shift, target, segments and L ask for."""

from collections.abc import Iterator, Mapping, Sequence

from dropel.inference.crossfit import CrossFit
from dropel.inference.notices import at_radii
from dropel.jobs.gains.entries import ShiftedEntries
from dropel.jobs.gains.figures import Figures
from dropel.jobs.gains.questions import Questions, Subject, answer
from dropel.jobs.values.entries import Entries
from dropel.schema.evaluation import Evaluation
from dropel.schema.gains import FeatureOdds, Shift
from dropel.settings.evaluate import EvaluateSettings
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.estimate import variance_rows
from dropel_tasks.estimands.robust_value.diagnostics import tail_growth
from dropel_tasks.estimands.shifted.means import Means
from dropel_tasks.estimands.shifted.partition import Partition
from dropel_tasks.estimands.shifted.target import Strangers
from dropel_tasks.models.strength import feature_odds
from dropel_tasks.policies.targets import TargetPolicy
from dropel_tasks.wording import percent, prose_list

MOST_STRANGERS = 0.02  # of the target; with more, its value would be mostly a guess about them
_FEW_VARIANCE_ROWS = 4
_FEW_UNITS = 25
_LONG_TAIL = 1.0  # longer than exponential, where exp(R / α) has no mean at any α
_LEAST_SHORTFALL, _CLEAR_ERRORS = 0.15, 3.5  # of a mean importance weight, from 1


def add_gains(
    result: Evaluation, fits: CrossFit, settings: EvaluateSettings,
    policies: Mapping[str, TargetPolicy], ordinary: Entries, radii: list[float],
    target_rows: int | None,
) -> None:  # fmt: skip
    schema, baseline, odds = fits.schema, settings.baseline, settings.confounding
    questions, strengths = Questions.of(settings, list(ordinary.supported), radii), None
    if odds is not None and schema.encoding.names and not schema.is_long:
        given = (fits.probe, schema.encoding.categorical, len(schema.actions))
        strengths = fits.submit("score: features", feature_odds, *given)
    found = answer(fits, settings, policies, questions)
    figures = Figures(
        found.means, questions, ordinary, fits.grid, settings.ball, settings.shift == "contexts",
        target_rows is not None,
    )  # fmt: skip
    strangers = found.strangers or Strangers(0.0, [])
    entries = ShiftedEntries(figures, strangers.share <= MOST_STRANGERS)
    rivals = [name for name in policies if name != baseline]
    if not settings.is_papers_set or odds is not None:
        result.shift = Shift(
            kind=settings.shift, reward_delta=settings.reward_delta or 0.0, confounding=odds or 1.0,
            target_rows=target_rows,
        )  # fmt: skip
    if questions.has_values:
        result.estimates = list(entries.estimates())
        result.comparisons = list(entries.comparisons(rivals, baseline)) if baseline else []
        result.breakdowns = list(entries.breakdowns(settings.threshold, baseline))
    if baseline is not None:
        result.gains = list(entries.gains(rivals, baseline, questions.radii))
        drawn = entries.gains(rivals, baseline, questions.ladder)
        result.gain_curves = [entry for entry in drawn if entry.status == "ok"]
        result.gain_breakdowns = list(entries.gain_breakdowns(rivals, baseline))
        result.losers = list(entries.losers(found.losers))
    if settings.segments:
        result.segments = list(entries.segments(found.partitions))
    if odds is not None:
        result.confounding_bounds = list(entries.confounding_bounds(odds, with_values=True))
        if baseline is not None:
            result.confounding_breakdowns = list(entries.confounding_breakdowns(rivals, baseline))
            ladder = (entries.confounding_bounds(one, False) for one in questions.odds_ladder)
            result.confounding_curves = [bound for rung in ladder for bound in rung]
        ranked = sorted(
            (fits.backend.get(strengths) if strengths else {}).items(), key=lambda p: -p[1]
        )
        result.feature_odds = [
            FeatureOdds(feature=schema.encoding.names[at], odds=own) for at, own in ranked
        ]
    doubts = [
        *of_target(strangers, target_rows or 0),
        *_of_method(settings, questions),
        *_of_tails(entries),
        *_of_windfalls(entries, settings),
        *_of_overlap(entries, found.partitions),
    ]
    result.warnings = [*result.warnings, *doubts]


def of_target(strangers: Strangers, rows: int) -> Iterator[Notice]:
    if strangers.share:
        outcome = "Their part of the values is a guess."
        if strangers.share > MOST_STRANGERS:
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


def _of_windfalls(entries: ShiftedEntries, settings: EvaluateSettings) -> Iterator[Notice]:
    """A gain's worst case also raises the baseline's rewards, so their upper tail matters."""
    questions = entries.questions
    moves_rewards = settings.reward_delta if settings.shift == "contexts" else any(questions.radii)
    if not (moves_rewards and settings.ball.name == "kl" and questions.has_shifted_gains):
        return
    for name, baseline in questions.gains:
        is_long = tail_growth(entries.ordinary.supported[baseline].weighted, -1) > _LONG_TAIL
        if is_long and not entries.figures.is_same((name, baseline)):
            message = (
                f"The best outcomes of '{baseline}' have a long tail. Under kl, the worst case of "
                f"the gain of '{name}' turns on rarer ones than the log holds, so it may be too "
                "hopeful. Use --shift contexts alone, or --shift rewards with --divergence cvar."
            )
            yield Notice("heavy_tail", message, name)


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
        if few:
            advice = (
                "Use a smaller δ."
                if entries.figures.moves_contexts
                else "--shift contexts leans less on extreme rewards."
            )
            message = (
                f"At {at_radii(few)}, the worst case of the {what} of '{subject[0]}' rests on a "
                f"handful of rows, and may be too hopeful. {advice}"
            )
            yield Notice("thin_tail", message, subject[0], min(few))
        if entries.figures.has_target and (units := ladder[0.0].estimate.units) < _FEW_UNITS:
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
