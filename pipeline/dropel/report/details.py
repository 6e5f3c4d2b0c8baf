"""The later sections of a page: the worst case, the diagnostics, and how to repeat the run."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence

from dropel.report.blocks import Block, Code, Mark, Row, Section, Table
from dropel.report.text import number, radius
from dropel.report.values import Values
from dropel.schema.base import JobResult
from dropel.schema.evaluation import Diagnostics, MovedSegment, RewardRange
from dropel.support.release import __version__
from dropel_tasks.wording import percent, quoted

_DESCRIBED = 4
_SHARES = [("outline", "with no shift"), ("bar", "in the worst case")]
_MOST_ACTIONS, _LISTED_ACTIONS = 30, 11


def worst_case_section(values: Values, featured: Sequence[str]) -> Section:
    cases = values.result.worst_cases
    ranked = dict.fromkeys([*featured, *(entry.policy for entry in values.at(values.focus))])
    order = {policy: at for at, policy in enumerate(ranked)}
    nearest = min((case.delta for case in cases), key=lambda d: abs(d - values.focus), default=0)
    cases = [case for case in cases if case.delta == nearest]
    cases.sort(key=lambda case: order.get(case.policy, len(order)))
    column, move = values.result.objective.column, "rise" if values.result.is_cost else "fall"
    blocks: list[Block] = []
    for at, case in enumerate(cases[:_DESCRIBED]):
        about = f"{quoted(case.policy)} at δ = {radius(case.delta)}"
        total = sum(part.change or 0.0 for part in case.rewards)
        outcomes = [
            _shares(_span(part), part, f"{(part.change or 0.0) / total:z.0%}" if total else "")
            for part in case.rewards
        ]
        moved = [s for s in case.segments if percent(s.share) != percent(s.worst_share)]
        groups = [_shares(f"{s.feature}: {s.segment}", s, "") for s in moved]
        for title, first, rows in (
            (f"Outcomes under {about}", column, outcomes),
            (f"Groups that change most under {about}", "Group", groups),
        ):
            columns = [first, "No shift", "Worst case", f"Part of the {move}"]
            blocks.append(Table(title, columns, rows, key=_SHARES, folded=at > 0))
    if cases[_DESCRIBED:]:
        blocks.append("result.json describes the worst cases of the other policies.")
    opening = (
        "The worst case invents no outcome that the log lacks. It makes the bad ones more common, "
        "and with them the kinds of case where they happen. Ask whether this could be your future."
    )
    return Section("What the worst case looks like", [opening, *blocks] if blocks else [])


def _span(part: RewardRange) -> str:
    low, high = number(part.low), number(part.high)
    return low if low == high else f"{low} to {high}"


def _shares(name: str, part: RewardRange | MovedSegment, cause: str) -> Row:
    before, after = part.share, part.worst_share
    marks = [Mark("outline", before), Mark("bar", after)]
    return Row([name, percent(before), percent(after), cause], marks)


def share_table(title: str, amounts: Mapping[str, float], counted: bool) -> Table:
    """Of very many actions, it lists those that are taken most."""
    total = sum(amounts.values()) or 1
    if len(amounts) > _MOST_ACTIONS:
        top = dict(Counter(amounts).most_common(_LISTED_ACTIONS))
        amounts = top | {"(all the others)": total - sum(top.values())}
    rows = [
        Row(
            [action, f"{amount:,}" if counted else "", percent(amount / total)],
            [Mark("bar", amount / total)],
        )
        for action, amount in amounts.items()
    ]
    return Table(title, ["Action", "Rows", "Share"], rows, folded=len(rows) > 12)


def diagnostics_section(found: Diagnostics, allows_hidden: bool = False) -> Section:
    overlap = [
        Row(
            [
                entry.policy,
                f"{entry.matched_rows:,}",
                number(entry.effective_sample_size, 10),
                number(entry.largest_weight),
                number(entry.mean_weight, 0.1),
                f"{entry.clipped_rows:,}" if entry.clipped_rows else "",
            ]
        )
        for entry in found.policies
    ]
    models = [
        Row([entry.model, entry.metric, number(entry.loss), number(entry.constant_loss)])
        for entry in found.models
    ]
    assumption = (
        "Every figure assumes that nothing missing from the log swayed both the action and the "
        f"outcome{', beyond the strength L' * allows_hidden}. That holds in a randomised "
        "experiment. Otherwise the log cannot prove it."
    )
    return Section(
        "How far the log supports this",
        [
            assumption,
            Table(
                "Overlap between each policy and the log",
                [
                    "Policy",
                    "Rows that match",
                    "Effective rows",
                    "Largest weight",
                    "Mean weight",
                    "Clipped",
                ],
                overlap,
                note="A policy is judged on the rows where the log did what it would do, weighted "
                "to stand for the rest. Few effective rows, or a mean weight far from 1, make its "
                "estimate fragile.",
            ),
            Table(
                "The helper models, on rows that they did not see",
                ["Model", "Measure", "Error", "Error of a constant"],
                models,
                words=(0, 1),
                note="An error near the constant's means that the features tell little. That is "
                "as it should be for the action in a randomised experiment.",
                folded=len(models) > 8,
            ),
            share_table("Actions in the log", found.action_counts, counted=True),
        ],
    )


def repeat_section(result: JobResult) -> Section:
    given = {key: value for key, value in result.settings.items() if value is not None}
    if gates := result.gates:
        given["gates"] = [gate.gate for gate in gates]
    lines = [
        f"{key}: {json.dumps(value, ensure_ascii=False)}"
        for key, value in ({"command": result.kind} | given).items()
    ]
    return Section(
        "Repeat this run",
        [
            f"Made by dropel {__version__}. Save these settings as job.yaml in the folder where "
            "the run began, and run 'dropel run job.yaml'. A name in angle brackets stands for a "
            "Python object that was passed in.",
            Code("\n".join(lines)),
        ],
    )
