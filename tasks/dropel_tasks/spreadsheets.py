"""Keeps users' text in a CSV file from being run by a spreadsheet."""

import re

# Both Python and Arrow read these patterns. A signed number is no formula.
FORMULA = r"^\s*[=+\-@]|^[\t\r]"
NUMBER = r"^[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?$"


def as_text(cell: str) -> str:
    return f"'{cell}" if re.match(FORMULA, cell) and not re.match(NUMBER, cell) else cell
