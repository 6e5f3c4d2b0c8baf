"""What was read, and what was detected in the files, in one line."""

from dropel.schema.reading import Detected, Input
from dropel_tasks.wording import count, prose_list

_FORMATS = {
    "csv": "delimited text",
    "jsonl": "JSON Lines",
    "parquet": "Parquet",
    "arrow": "Arrow",
    "dta": "Stata data",
    "sav": "SPSS data",
    "por": "SPSS data",
    "sas7bdat": "SAS data",
    "xpt": "SAS transport data",
    "rda": "R data",
    "rds": "R data",
    "ray": "a Ray Dataset",
    "vw": "Vowpal Wabbit --cb",
    "vw-adf": "Vowpal Wabbit --cb_adf",
    "open-bandit": "Open Bandit feedback",
}


def reading_line(read: Input) -> str:
    """What was read and what was detected, from a result's `input`."""
    files = read.first_files[0] if read.files == 1 else count(read.files, "file")
    if read.files > 1:  # so that a table which does not belong is seen
        names, more = read.first_files[:3], read.files - len(read.first_files[:3])
        files += f" ({prose_list(names + [f'{more:,} more'] * (more > 0))})"
    files = files if read.files else "memory"
    how = "; ".join(map(_detected, read.detected))
    unused = {
        "not selected": read.rows_not_selected,
        "bad": read.rows_dropped,
        "unlabelled or marked to skip": read.events_skipped,
    }
    left = [f"{rows:,} {words}" for words, rows in unused.items() if rows]
    line = f"Read {count(read.rows_read, 'row')} from {files} as {how}."
    if window := read.window:
        line += f" The window runs from {window.start} up to {window.end}."
    if read.files_not_selected:
        left.append(f"{count(read.files_not_selected, 'file')} in other partitions")
    if read.files_passed_over:
        names = [f"{each.name} ({each.reason})" for each in read.first_passed_over[:3]]
        more = read.files_passed_over - len(names)
        line += f" Passed over: {prose_list(names + [f'{more:,} more'] * (more > 0))}."
    return line + (f" Left out: {prose_list(left)}." if left else "")


def _detected(found: Detected) -> str:
    words = {
        "table": "{}",
        "version": "version {}",
        "compression": "{}",
        "encoding": "{}",
        "sheet": "sheet {!r}" if found.format == "xlsx" else "object {!r}",
        "delimiter": "delimiter {!r}",
        "quoting": "quoting {!r}",
        "row_names": "row names first",
        "policy_column": "a policy's actions in {!r}",
        "decimal": "decimal {!r}",
        "header_line": "header on line {}",
    }
    given = [key for key in words if key in found.model_fields_set]
    details = ", ".join(words[key].format(getattr(found, key)) for key in given)
    return _FORMATS.get(found.format, found.format) + (f" ({details})" if details else "")
