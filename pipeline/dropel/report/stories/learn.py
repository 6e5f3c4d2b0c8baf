from dropel.report.answer import answer
from dropel.report.blocks import Block, Code, Row, Section, Story, Table
from dropel.report.details import (
    diagnostics_section,
    repeat_section,
    share_table,
    worst_case_section,
)
from dropel.report.estimates import brief_tables, value_sections
from dropel.report.subject import subject_section
from dropel.report.text import number
from dropel.report.values import Values
from dropel.schema.learning import LearnedPolicy, Learning
from dropel_tasks.wording import count, prose_list

_CLASSES = {"mlp": "a small neural network", "linear": "a linear score", "tree": "a tree of rules"}


def tell(result: Learning) -> Story:
    values, learning = Values(result), result.learning
    shares = share_table("What the learned policy does", learning.action_shares, counted=False)
    policy = Code(learning.rules) if learning.rules else shares
    return Story(
        f"Learned policy: {values.quantity}",
        values.subtitle,
        [*answer(values, "learned"), _names(values), _honesty(learning)],
        [policy, *brief_tables(values)],
        [
            Section("The learned policy", _policy_blocks(learning, shares)),
            *value_sections(values),
            worst_case_section(values, values.featured("learned")),
            subject_section(result),
            diagnostics_section(result.diagnostics),
            repeat_section(result),
        ],
        values.featured("learned"),
    )


def _names(values: Values) -> str:
    rival = ", and 'mean-optimal' was learned with no shift in mind"
    return f"'logged' is the policy that made the log{rival * ('mean-optimal' in values.policies)}."


def _honesty(learning: LearnedPolicy) -> str:
    refitted = (
        " The saved policy was then refitted on all rows, so it may differ a little."
        if learning.refitted
        else ""
    )
    rows = count(learning.rows.report, "row")
    return f"These figures come from {rows} that played no part in learning.{refitted}"


def _policy_blocks(learning: LearnedPolicy, shares: Table) -> list[Block]:
    features = learning.features
    candidates = [
        Row(
            [
                entry.name,
                number(entry.value),
                "chosen" * (entry.name == learning.chosen),
            ]
        )
        for entry in learning.candidates
    ]
    return [
        f"It is {_CLASSES[learning.policy_class]}, saved as policy.json. "
        + (f"It reads {prose_list(features, 12)}." if features else "It reads no feature."),
        *([Code(learning.rules)] if learning.rules else []),
        shares,
        Table(
            "Candidates",
            ["Learner", "Worst case", ""],
            candidates,
            words=(0, 2),
            note="Judged on the rows set aside for choosing. The winner's figure here is "
            "optimistic, because it was picked for being best.",
            folded=True,
        ),
    ]
