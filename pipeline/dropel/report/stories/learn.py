from dropel.report.answer import answer
from dropel.report.blocks import Block, Code, Row, Section, Story, Table
from dropel.report.details import (
    diagnostics_section,
    repeat_section,
    share_table,
    worst_case_section,
)
from dropel.report.estimates import brief_tables, value_sections
from dropel.report.learning.answer import (
    advise,
    as_evaluation,
    honesty,
    names,
    spoken,
    what_changes,
)
from dropel.report.learning.budget import budget_section, spending
from dropel.report.shift import what_may_shift
from dropel.report.subject import subject_section
from dropel.report.switching.answer import gain_answer
from dropel.report.switching.gains import Gains
from dropel.report.switching.segments import brief_segment_table, segment_section
from dropel.report.switching.tables import brief_gain_tables, gain_section
from dropel.report.text import number
from dropel.schema.learning import LearnedPolicy, Learning
from dropel_tasks.wording import prose_list

_CLASSES = {"mlp": "a small neural network", "linear": "a linear score", "tree": "a tree of rules"}


def tell(result: Learning) -> Story:
    gains, advice, learning = Gains(as_evaluation(result)), advise(result), result.learning
    values = gains.values
    shares = share_table("What the learned policy does", learning.action_shares, counted=False)
    policy = Code(learning.rules) if learning.rules else shares
    opening = [advice.message if advice else "", f"{what_changes(result)} {spending(result)}"]
    said = spoken(result)
    if result.gains:
        opening += gain_answer(said, "learned")
    else:
        opening += [*answer(said.values, "learned"), what_may_shift(values) if result.shift else ""]
    brief = [*(brief_gain_tables(gains) if result.gains else ()), brief_segment_table(gains)]
    featured = list(dict.fromkeys(["learned", *(one.baseline for one in result.comparisons)]))
    return Story(
        f"Learned policy: {values.quantity}",
        values.subtitle,
        list(filter(None, map(str.strip, [*opening, names(result), honesty(result)]))),
        [policy, *brief, *brief_tables(values)],
        [
            Section("The learned policy", _policy_blocks(learning, shares)),
            budget_section(result),
            gain_section(gains),
            segment_section(gains),
            *value_sections(values),
            worst_case_section(values, featured),
            subject_section(result),
            diagnostics_section(result.diagnostics),
            repeat_section(result),
        ],
        featured,
        advice.verdict if advice else "",
    )


def _candidate_rows(learning: LearnedPolicy) -> list[Row]:
    """Only the gaps: the rows that chose a policy flatter it, and others give its figure."""
    values = {entry.name: entry.value for entry in learning.candidates}
    chosen, rows = values.get(learning.chosen), []
    for name, value in values.items():
        gap = None if value is None or chosen is None else value - chosen
        rows.append(Row([name, "chosen" if name == learning.chosen else number(gap, sign="+")]))
    return rows


def _policy_blocks(learning: LearnedPolicy, shares: Table) -> list[Block]:
    columns = learning.columns if "columns" in learning.model_fields_set else learning.features
    is_kept = learning.departure is not None and not learning.departure.adopted
    figure = "Worst-case gain" if learning.departure else "Worst case"
    kind = "the baseline" if is_kept else _CLASSES[learning.policy_class]
    reads = f"It reads {prose_list(columns, 12)}." if columns else "It reads no feature."
    if learning.action_features and not is_kept:
        reads = reads if columns else "It reads nothing of the context."
        reads += f" It ranks items by {prose_list(learning.action_features, 12)}."
    return [
        f"It is {kind}, saved as policy.json. {reads}",
        *([Code(learning.rules)] if learning.rules else []),
        shares,
        Table(
            "Candidates",
            ["Learner", f"{figure} less the chosen one's"],
            _candidate_rows(learning),
            note="Judged on rows that they did not learn from. The first is kept unless another "
            "clearly beats it.",
            folded=True,
        ),
    ]
