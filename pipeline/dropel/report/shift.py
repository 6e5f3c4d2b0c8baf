"""What may shift, and how far, in words."""

from collections.abc import Iterator

from dropel.report.text import radius
from dropel.report.values import Values
from dropel_tasks.errors import InputError
from dropel_tasks.wording import count

_MOVES = {
    "joint": "Both who turns up and how they respond may shift.",
    "contexts": "Only who turns up may shift, not how they respond.",
    "rewards": "Only how each kind of case responds may shift, not who turns up.",
}


def size_words(values: Values, delta: float) -> str:
    """What a shift of this size can do. A user's own divergence is not stored, so it has none."""
    # These load NumPy, which most results can be shown without.
    from dropel.jobs.worst_case.words import event_words, group_words
    from dropel_tasks.sets import parse_divergence

    try:
        ball = parse_divergence(values.result.estimates[0].divergence)
        ball.check_radius(delta)
    except InputError:
        return ""
    is_of_contexts = values.shift is not None and values.shift.kind == "contexts"
    return (group_words if is_of_contexts else event_words)(ball, delta)


def what_may_shift(values: Values) -> str:
    return " ".join(_sentences(values))


def _sentences(values: Values) -> Iterator[str]:
    shift = values.shift
    if shift is None:
        yield _MOVES["joint"]
        return
    if shift.reward_delta:
        yield (
            "Who turns up may shift by δ, and how they respond by a radius of its own, "
            f"{radius(shift.reward_delta)}."
        )
    else:
        yield _MOVES[shift.kind]
    if shift.kind == "contexts":
        yield "A shift among cases that the models cannot tell apart is missed."
    if shift.target_rows is not None:
        rows = count(shift.target_rows, "row")
        yield f"The figures are for the target population ({rows}), and δ is measured from it."
    if shift.confounding > 1:
        yield (
            "The worst cases also allow hidden causes that change the odds of an action by a "
            f"factor of up to L = {shift.confounding:g}."
        )
