"""Results for people: sentences, tables and charts, and the pages made of them."""

from typing import Any

from dropel.schema import read_result
from dropel.schema.base import JobResult


def render(result: JobResult | dict[str, Any]) -> str:
    """report.html: one page that needs no network and runs no script."""
    from dropel.report.page import fill

    return fill("page.html", read_result(result))


def render_fragment(result: JobResult) -> str:
    """The answer and its tables, for a notebook."""
    from dropel.report.page import fill

    return fill("notebook.html", result)
