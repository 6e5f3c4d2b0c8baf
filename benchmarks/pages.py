"""Measured tables, printed and put in their place in the manual."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def show(name, rows, page=None):
    """The table replaces the one under the line `<!-- table: NAME -->` of the page."""
    lines = [rows[0].keys(), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    table = "".join(f"| {' | '.join(map(str, cells))} |\n" for cells in lines)
    print(f"{name}\n{table}", flush=True)
    if page is not None and (DOCS / page).exists():
        mark, text = f"<!-- table: {name} -->\n\n", (DOCS / page).read_text(encoding="utf-8")
        text = re.sub(re.escape(mark) + r"(\|.*\n)*\n?", lambda _: f"{mark}{table}\n", text)
        (DOCS / page).write_text(text.rstrip() + "\n", encoding="utf-8")
