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
    "scores": "takes the item with the highest score in the column {}",
    "file": "the saved policy {}",
    "python": "the Python function {}",
}
_LONG_SPECS = _SPECS | {"probs": "acts with the probabilities in the column {}"}


def subject_section(result: FittedResult) -> Section:
    settings, features = result.settings, list(result.input.features)
    known = (
        f"The features are {prose_list(features, 12)}." if features else "No features were used."
    )
    if items := list(result.input.action_features or ()):
        of_items = f"The items' features are {prose_list(items, 12)}."
        known = f"{known} {of_items}" if features else of_items
    specs, policies = _LONG_SPECS if settings.get("decision") else _SPECS, settings.get("policies")
    rows = [Row([name, _in_words(spec, specs)]) for name, spec in (policies or {}).items()]
    blocks: list[Block] = [
        f"{reading_line(result.input)} {known}",
        Table("The policies", ["Policy", "What it does"], rows, words=(0, 1), folded=len(rows) > 8),
    ]
    return Section("What was analysed", blocks)


def _in_words(spec: object, specs: dict[str, str]) -> str:
    kind, _, rest = str(spec).partition(":")
    words = specs.get(kind.strip().lower(), "given in Python")
    return words.format(quoted(rest.strip()))
