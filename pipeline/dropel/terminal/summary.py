"""A result at the terminal."""

import json
from typing import Any

from dropel.terminal import complain


def summary_text(document: dict[str, Any]) -> str:
    return json.dumps(document, indent=1)


def print_summary(document: dict[str, Any]) -> None:
    print(summary_text(document))


def print_notes(outcome: Any) -> None:
    for warning in outcome.document.get("warnings", []):
        complain(warning["message"], "Warning")
