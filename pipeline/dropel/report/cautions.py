"""The warnings to put before a reader: all of a few, and of many, one of each kind."""

from collections.abc import Sequence
from dataclasses import replace

from dropel_tasks.errors import Notice
from dropel_tasks.wording import prose_list, quoted

_FEW = 6


def digest(warnings: Sequence[Notice], featured: Sequence[str]) -> list[Notice]:
    """Those about the whole log and about the `featured` policies come first, and stay whole."""

    def is_pressing(warning: Notice) -> bool:
        return warning.policy in (None, *featured)

    ordered = sorted(warnings, key=lambda warning: not is_pressing(warning))
    if len(ordered) <= _FEW:
        return ordered
    kept: list[Notice] = []
    first: dict[str, int] = {}
    others: dict[int, dict[str, None]] = {}
    for warning in ordered:
        if is_pressing(warning) or warning.code not in first:
            first.setdefault(warning.code, len(kept))
            kept.append(warning)
        else:
            others.setdefault(first[warning.code], {})[quoted(str(warning.policy))] = None
    for at, names in others.items():
        message = (
            f"{kept[at].message} A warning of this kind also holds for {prose_list([*names], 3)}."
        )
        kept[at] = replace(kept[at], message=message)
    return kept
