"""The warnings to put before a reader: all of a few, and of many, one of each kind."""

from collections.abc import Sequence

from dropel.report.blocks import Document
from dropel.report.text import listing, quoted

_FEW = 6


def digest(warnings: Sequence[Document], featured: Sequence[str]) -> list[Document]:
    """Those about the whole log and about the `featured` policies come first, and stay whole."""

    def is_pressing(warning: Document) -> bool:
        return warning.get("policy") in (None, *featured)

    ordered = sorted(warnings, key=lambda warning: not is_pressing(warning))
    if len(ordered) <= _FEW:
        return ordered
    kept: list[Document] = []
    first: dict[str, int] = {}
    others: dict[int, dict[str, None]] = {}
    for warning in ordered:
        if is_pressing(warning) or warning["code"] not in first:
            first.setdefault(warning["code"], len(kept))
            kept.append(warning)
        else:
            others.setdefault(first[warning["code"]], {})[quoted(warning["policy"])] = None
    for at, names in others.items():
        message = (
            f"{kept[at]['message']} A warning of this kind also holds for {listing([*names], 3)}."
        )
        kept[at] = {**kept[at], "message": message}
    return kept
