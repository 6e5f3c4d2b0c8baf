"""Results for people: sentences, tables and charts, and the pages made of them."""

from typing import Any


def render(document: dict[str, Any]) -> str:
    """report.html: one page that needs no network and runs no script."""
    from dropel.report.page import fill

    return fill("page.html", document)


def render_fragment(document: dict[str, Any]) -> str:
    """The answer and its tables, for a notebook."""
    from dropel.report.page import fill

    return fill("notebook.html", document)
