"""What the policy spends, and the curve of the gain against the budget."""

from dropel.report.blocks import Block, Curves, Point, Row, Section, Series, Table, Tick
from dropel.report.text import interval, number, radius, spread
from dropel.report.values import Values, level_words
from dropel.schema.learning import BudgetPoint, Learning, Spending
from dropel_tasks.wording import capital, quoted

_NAMES = {"learned": "learned", "random": "at random"}


def spending(result: Learning) -> str:
    budget, departure = result.budget, result.learning.departure
    if budget is None or budget.spend is None:
        return ""
    said = f"'learned' uses up {budget.spend:.3g} for each row, of a budget of {budget.limit:g}."
    if departure and not departure.adopted:
        return said
    if budget.spend <= 0.99 * budget.limit:
        if (budget.unlimited or 0.0) <= 1.01 * budget.spend:
            said += " Spending more would not help."
        else:
            said += (
                " The rest is a margin, since so few rows only estimate what others will use up."
            )
    return said + _bought(result, budget)


def _bought(result: Learning, budget: Spending) -> str:
    """With a baseline, the policy's own gain is told elsewhere, so this tells its rival's."""
    policy, delta, subject, start = "learned", 0.0, "that", "spending the least"
    if result.gains:
        policy, delta, subject = "random", result.learning.delta, "spending at random"
        start = quoted(result.gains[0].baseline)
    wanted = (policy, budget.limit, delta)
    found = [one for one in budget.curve if (one.policy, one.budget, one.delta) == wanted]
    if not found or not found[0].gain:
        return ""
    gain, ends = number(found[0].gain, spread(found[0]), "+"), interval(found[0], "+")
    values, does = Values(result), "gains"
    if not result.gains and values.is_worst_case(delta):  # two floors bound no gain
        does = f"improves the {values.edge} by"
    return (
        f" {capital(values.where(delta))}, {subject} {does} {gain} ({level_words(result)} "
        f"{ends}) over {start}."
    )


def budget_section(result: Learning) -> Section:
    budget, values = result.budget, Values(result)
    if budget is None:
        return Section("", [])
    radii = sorted({point.delta for point in budget.curve}, reverse=True)
    start = quoted(result.gains[0].baseline) if result.gains else "spending the least"
    blocks: list[Block] = [
        f"The gain over {start}, if the learned policy's ranking were given another budget, and "
        "if as much were spent at random. The gap between the lines is what the features are worth."
    ]
    if not result.gains and values.is_worst_case(radii[0]):
        blocks.append(
            f"In a worst case, the gain here is how far the policy's own {values.edge} improves. "
            "For the least that a switch gains in any one world, name a --baseline."
        )
    blocks += [_curves(values, budget, delta) for delta in radii]
    return Section("What a budget buys", [*blocks, _table(result, budget.curve)], chart="budget")


def _curves(values: Values, budget: Spending, delta: float) -> Curves:
    series = [
        Series(
            name,
            [
                Point(one.budget, one.gain, one.ci_low, one.ci_high)
                for one in budget.curve
                if (one.policy, one.delta) == (policy, delta) and one.gain is not None
            ],
        )
        for policy, name in _NAMES.items()
    ]
    return Curves(
        [one for one in series if len(one.points) > 1],
        x_label="budget for each row",
        y_label=f"gain {values.where(delta)}",
        level=0.0,
        level_name="no gain",
        note=f"Bands are {level_words(values.result)}s, from rows that it did not learn from.",
        x_scale="linear",
        x_marks=[Tick(budget.limit, "budget")],
        x_marks_name="the budget that was asked for",
    )


def _table(result: Learning, points: list[BudgetPoint]) -> Table:
    rows = [
        Row(
            [
                _NAMES.get(one.policy, one.policy),
                radius(one.delta),
                f"{one.budget:.3g}",
                number(one.gain, spread(one), "+"),
                interval(one, "+"),
            ]
        )
        for one in points
    ]
    columns = ["Policy", "δ", "Budget", "Gain", level_words(result)]
    return Table("Every point of the curves", columns, rows, folded=True)
