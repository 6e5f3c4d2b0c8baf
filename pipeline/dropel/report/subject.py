"""What a result is about: the log as it was read, and each policy in words."""

from dropel.report.blocks import Block, Document, Row, Section, Table
from dropel.report.stories.check import reading_line
from dropel.report.text import listing, quoted

_SPECS = {
    "always": "always takes {}",
    "uniform": "takes every action equally often",
    "logged": "acts as the log did",
    "action": "takes the action in the column {}",
    "probs": "acts with the probabilities in the columns that start with {}",
    "file": "the saved policy {}",
    "python": "the Python function {}",
}


def subject_section(document: Document) -> Section:
    settings, features = document["settings"], list(document["input"]["features"])
    known = f"The features are {listing(features, 12)}." if features else "No features were used."
    rows = [Row([name, _in_words(spec)]) for name, spec in (settings.get("policies") or {}).items()]
    blocks: list[Block] = [
        f"{reading_line(document['input'])} {known}",
        Table("The policies", ["Policy", "What it does"], rows, words=(0, 1), folded=len(rows) > 8),
    ]
    return Section("What was analysed", blocks)


def _in_words(spec: object) -> str:
    kind, _, rest = str(spec).partition(":")
    words = _SPECS.get(kind.strip().lower(), "given in Python")
    return words.format(quoted(rest.strip()))
