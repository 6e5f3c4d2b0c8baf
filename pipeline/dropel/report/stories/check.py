from datetime import UTC, datetime, timedelta

from dropel.report.blocks import Code, Document, Row, Section, Story, Table
from dropel.report.details import share_table
from dropel.report.text import count, listing, number, quoted

_FORMATS = {
    "csv": "delimited text",
    "jsonl": "JSON Lines",
    "parquet": "Parquet",
    "arrow": "Arrow",
    "ray": "a Ray Dataset",
    "vw": "Vowpal Wabbit --cb",
    "vw-adf": "Vowpal Wabbit --cb_adf",
    "open-bandit": "Open Bandit feedback",
}
_SHOWN = 60  # columns, and actions


def reading_line(read: Document) -> str:
    """What was read and what was detected, from a result's `input`."""
    files = read["first_files"][0] if read["files"] == 1 else count(read["files"], "file")
    files = files if read["files"] else "memory"
    how = "; ".join(map(_detected, read["detected"]))
    left = [
        f"{read[key]:,} {words}"
        for key, words in (
            ("rows_not_selected", "not selected"),
            ("rows_dropped", "bad"),
            ("events_skipped", "unlabelled or marked to skip"),
        )
        if read[key]
    ]
    line = f"Read {count(read['rows_read'], 'row')} from {files} as {how}."
    if window := read["window"]:
        line += f" The window runs from {window['start']} up to {window['end']}."
    if pruned := read.get("files_not_selected"):
        left.append(f"{count(pruned, 'file')} in other partitions")
    if passed := read.get("files_passed_over"):
        names = [f"{each['name']} ({each['reason']})" for each in read["first_passed_over"][:3]]
        more = [f"{passed - len(names):,} more"] * (passed > len(names))
        line += f" Passed over: {listing([*names, *more])}."
    return line + (f" Left out: {listing(left)}." if left else "")


def _detected(found: Document) -> str:
    words = {
        "table": "{}",
        "version": "version {}",
        "compression": "{}",
        "encoding": "{}",
        "sheet": "sheet {!r}",
        "delimiter": "delimiter {!r}",
        "quoting": "quoting {!r}",
        "row_names": "row names first",
        "policy_column": "a policy's actions in {!r}",
        "decimal": "decimal {!r}",
        "header_line": "header on line {}",
    }
    name: str = found["format"]
    details = ", ".join(form.format(found[key]) for key, form in words.items() if key in found)
    return _FORMATS.get(name, name) + (f" ({details})" if details else "")


def tell(document: Document) -> Story:
    columns, problems = document["columns"], document["problems"]
    rows = [
        Row(
            [
                c["name"],
                c["use"] or "",
                c["type"],
                f"{c['missing']:,}" if c["missing"] else "",
                _values(c),
            ]
        )
        for c in columns[:_SHOWN]
    ]
    headings = ["Column", "Use", "Type", "Missing", "Values"]
    more = f"And {len(columns) - _SHOWN:,} more; --json lists all." if len(columns) > _SHOWN else ""
    brief: list[Table | Code] = [Table("", headings, rows, words=(0, 1, 2, 4), note=more)]
    if 0 < len(counts := document["action_counts"]) <= _SHOWN:
        brief.append(share_table("", counts, counted=True))
    if document["overlap"]:
        brief.append(_overlap(document["overlap"]))
    if document["command"]:
        brief.append(Code(f"Start from:\n  {document['command']}"))

    answer = []
    if blanks := document.get("placeholders"):
        flags = listing([f"--{name}" for name in blanks])
        answer.append(f"The columns' names do not tell what to give for {flags}: fill that in.")
    if guessed := document["guessed"]:
        answer.append(
            f"The command's {listing([f'--{name}' for name in guessed])} came from a guess. Keep "
            "only features that were known before the action. Give the same options to 'dropel "
            "check' to have those columns tested too."
        )
    if len(counts) > _SHOWN:
        least, most = min(counts.values()), max(counts.values())
        answer.append(f"There are {len(counts):,} actions, with {least:,} to {most:,} rows each.")
    if reward := document["reward"]:
        span = f"{number(reward['low'])} to {number(reward['high'])}"
        answer.append(f"The {reward['sense']} {quoted(reward['column'])} runs from {span}.")
    answer.append(f"Found {count(len(problems), 'problem')}:" if problems else "Found no problem.")
    answer += [f"{at}. {problem['message']}" for at, problem in enumerate(problems, 1)]
    return Story(
        "What the log holds",
        reading_line(document["input"]),
        answer,
        brief,
        [Section("What was read", brief)],
    )


def _values(column: Document) -> str:
    if column["type"] == "text":
        return count(column["levels"], "level") if column["levels"] else "many levels"
    if column["low"] is None:
        return ""
    ends = [(_day if column["type"] == "date" else number)(column[end]) for end in ("low", "high")]
    return " to ".join(dict.fromkeys(ends))


def _day(seconds: float) -> str:
    try:
        return (datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds)).date().isoformat()
    except OverflowError:
        return number(seconds)


def _overlap(entries: list[Document]) -> Table:
    rows = [
        Row(
            [
                entry["policy"],
                f"{entry['matched_rows']:,}",
                number(entry["effective_sample_size"], 10),
                number(entry["largest_weight"]),
                number(entry["mean_weight"], 0.1),
            ]
        )
        for entry in entries
    ]
    note = "No propensity is named, so this takes the actions as randomised: the best case."
    return Table(
        "Overlap with the log",
        ["Policy", "Rows that match", "Effective rows", "Largest weight", "Mean weight"],
        rows,
        note="" if entries[0]["propensity"] == "logged" else note,
    )
