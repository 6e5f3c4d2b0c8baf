from datetime import UTC, datetime, timedelta

from dropel.report.blocks import Code, Row, Section, Story, Table
from dropel.report.details import share_table
from dropel.report.reading import reading_line
from dropel.report.text import number
from dropel.schema.check import Check, Column, RoughOverlap
from dropel_tasks.wording import count, prose_list, quoted

_SHOWN = 60  # columns, and actions


def tell(result: Check) -> Story:
    columns, problems = result.columns, result.problems
    rows = [
        Row(
            [
                c.name,
                c.use or "",
                c.type,
                f"{c.missing:,}" if c.missing else "",
                _values(c),
            ]
        )
        for c in columns[:_SHOWN]
    ]
    headings = ["Column", "Use", "Type", "Missing", "Values"]
    more = f"And {len(columns) - _SHOWN:,} more; --json lists all." if len(columns) > _SHOWN else ""
    brief: list[Table | Code] = [Table("", headings, rows, words=(0, 1, 2, 4), note=more)]
    if 0 < len(counts := result.action_counts) <= _SHOWN:
        brief.append(share_table("", counts, counted=True))
    if result.overlap:
        brief.append(_overlap(result.overlap))
    if result.command:
        brief.append(Code(f"Start from:\n  {result.command}"))

    answer = [f"Found {count(len(problems), 'problem')}:" if problems else "Found no problem."]
    answer += [f"{at}. {problem.message}" for at, problem in enumerate(problems, 1)]
    if blanks := result.placeholders:
        flags = prose_list([f"--{name}" for name in blanks])
        answer.append(f"The columns' names do not tell what to give for {flags}: fill that in.")
    if guessed := result.guessed:
        flags = prose_list([f"--{name}" for name in guessed])
        answer.append(
            f"The command's {flags} came from a guess. Keep only features that were known before "
            "the action. Give the same options to 'dropel check' to have those columns tested too."
        )
    if len(counts) > _SHOWN:
        least, most = min(counts.values()), max(counts.values())
        answer.append(f"There are {len(counts):,} actions, with {least:,} to {most:,} rows each.")
    if reward := result.reward:
        span = f"{number(reward.low)} to {number(reward.high)}"
        answer.append(f"The {reward.sense} {quoted(reward.column)} runs from {span}.")
    return Story(
        "What the log holds",
        reading_line(result.input),
        answer,
        brief,
        [Section("What was read", brief)],
    )


def _values(column: Column) -> str:
    if column.type == "text":
        return count(column.levels, "level") if column.levels else "many levels"
    if column.low is None or column.high is None:
        return ""
    ends = [(_day if column.type == "date" else number)(end) for end in (column.low, column.high)]
    return " to ".join(dict.fromkeys(ends))


def _day(seconds: float) -> str:
    try:
        return (datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds)).date().isoformat()
    except OverflowError:
        return number(seconds)


def _overlap(entries: list[RoughOverlap]) -> Table:
    rows = [
        Row(
            [
                entry.policy,
                f"{entry.matched_rows:,}",
                number(entry.effective_sample_size, 10),
                number(entry.largest_weight),
                number(entry.mean_weight, 0.1),
            ]
        )
        for entry in entries
    ]
    note = "No propensity is named, so this takes the actions as randomised: the best case."
    return Table(
        "Overlap with the log",
        ["Policy", "Rows that match", "Effective rows", "Largest weight", "Mean weight"],
        rows,
        note="" if entries[0].propensity == "logged" else note,
    )
