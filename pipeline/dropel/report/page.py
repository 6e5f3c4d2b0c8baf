"""Fills the HTML templates. Charts are inline SVG, so a report costs no plotting library."""

import re
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from dropel.report import axes
from dropel.report.blocks import Block, Code, Curves, Table
from dropel.report.cautions import digest
from dropel.report.stories import tell
from dropel.schema.base import JobResult
from dropel_tasks.wording import visible


def fill(template: str, result: JobResult) -> str:
    story, page = tell(result), _templates().get_template(template)
    pressing = digest(result.warnings, story.featured)
    return page.render(story=story, warnings=result.warnings, pressing=pressing, gates=result.gates)


def _shown(value: Any) -> Any:
    if type(value) is not str:
        return value
    return re.sub(r"\b([δL]) = ", "\\1\u00a0=\u00a0", visible(value))


def _has_content(block: Block) -> bool:
    if isinstance(block, Table):
        return bool(block.rows)
    return bool(block.series) if isinstance(block, Curves) else True


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        finalize=_shown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals["axes"] = axes
    templates.tests |= {
        "table": lambda block: isinstance(block, Table),
        "curves": lambda block: isinstance(block, Curves),
        "code": lambda block: isinstance(block, Code),
        "filled": _has_content,
    }
    return templates
