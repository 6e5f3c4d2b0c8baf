"""What a result is about: the log as it was read, and each policy in words."""

from dropel.report.blocks import Block, Row, Section, Table
from dropel.report.reading import reading_line
from dropel.schema.reading import FittedResult
from dropel_tasks.wording import prose_list, quoted

_SPECS = {
    "always": "always takes {}",
    "uniform": "takes every action equally often",
    "logged": "acts as the log did",
    "action": "takes the action in the column {}",
    "probs": "acts with the probabilities in the columns that start with {}",
    "file": "the saved policy {}",
    "python": "the Python function {}",
}


def subject_section(result: FittedResult) -> Section:
    settings, features = result.settings, list(result.input.features)
    known = (
        f"The features are {prose_list(features, 12)}." if features else "No features were used."
    )
    rows = [Row([name, _in_words(spec)]) for name, spec in (settings.get("policies") or {}).items()]
    blocks: list[Block] = [
        f"{reading_line(result.input)} {known}",
        Table("The policies", ["Policy", "What it does"], rows, words=(0, 1), folded=len(rows) > 8),
    ]
    return Section("What was analysed", blocks)


def _in_words(spec: object) -> str:
    kind, _, rest = str(spec).partition(":")
    words = _SPECS.get(kind.strip().lower(), "given in Python")
    return words.format(quoted(rest.strip()))
