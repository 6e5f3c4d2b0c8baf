"""Finds columns by name, whatever their spacing and letter case."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence

from dropel_tasks.errors import InputError
from dropel_tasks.wording import listing, shorten


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").casefold().split())


def natural(name: str) -> list[tuple[str, int, str]]:
    """A sort key under which part-2 comes before part-10."""
    runs = re.findall(r"([^0-9]*)([0-9]{0,30})", name)
    return [(text, int(digits or -1), digits) for text, digits in runs]


def did_you_mean(name: str, known: Sequence[str]) -> str:
    folded = {fold(other)[:200]: other for other in known}
    close = difflib.get_close_matches(fold(name)[:200], folded, n=1)
    return f" Did you mean '{shorten(folded[close[0]])}'?" if close else ""


class Header:
    """The column names of one file or frame."""

    def __init__(self, columns: Sequence[str], owner: str) -> None:
        self.columns = columns
        self.owner = owner
        self._folded: dict[str, list[str]] = {}
        for column in columns:
            self._folded.setdefault(fold(column), []).append(column)

    def find(self, name: str) -> str | None:
        alike = self._folded.get(fold(name), [])
        exact = [column for column in alike if column.strip() == name.strip()] or alike
        if len(exact) > 1:
            raise InputError(
                f"{self.owner} has {len(exact)} columns named '{shorten(name)}'. Keep one."
            )
        return exact[0] if exact else None

    def rejoin(self, names: Sequence[str]) -> list[str]:
        """Puts together a name that a list split at its commas, unless its parts are columns."""
        split = {tuple(map(fold, name.split(","))): name for name in self.columns if "," in name}
        lengths = sorted({*map(len, split)}, reverse=True)
        joined: list[str] = []
        rest = list(names)
        while rest:
            runs = (tuple(map(fold, rest[:length])) for length in lengths)
            run = next((r for r in runs if r in split and not {*r} <= self._folded.keys()), ())
            joined.append(split[run] if run else rest[0])
            del rest[: len(run) or 1]
        return joined

    def require(self, name: str, use: str) -> str:
        self.require_all({name: use})
        return self.find(name) or ""

    def require_all(self, uses: Mapping[str, str]) -> None:
        lacking = [(name, use) for name, use in uses.items() if self.find(name) is None]
        faults = [
            f"{self.owner} has no column '{shorten(name)}' ({use})."
            + did_you_mean(name, self.columns)
            for name, use in lacking[:10]
        ]
        if faults:
            known = listing(filter(None, self.columns), 30)
            raise InputError("\n".join(faults) + f" Its columns are: {known}.")
