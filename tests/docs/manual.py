"""The manual's pages and their fenced blocks. DROPEL_UPDATE_DOCS=1 rewrites the stale ones."""

import os
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("README.md"), *sorted((ROOT / "docs").rglob("*.md"))]
UPDATING = bool(os.environ.get("DROPEL_UPDATE_DOCS"))

FENCED = re.compile(
    r"(?:^<!-- (?P<mark>[^\n]+) -->\n)?^ *```(?P<language>\w*)\n(?P<body>.*?)^ *```$", re.M | re.S
)


@dataclass(frozen=True)
class Block:
    language: str
    body: str
    mark: str
    line: int


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(page):
    text = read(page)
    return [
        Block(
            found["language"],
            textwrap.dedent(found["body"]),
            found["mark"] or "",
            text.count("\n", 0, found.start("body")),
        )
        for found in FENCED.finditer(text)
    ]


def rewrite(page, position, body):
    text = read(page)
    start, end = list(FENCED.finditer(text))[position].span("body")
    page.write_text(text[:start] + body + text[end:], encoding="utf-8")
