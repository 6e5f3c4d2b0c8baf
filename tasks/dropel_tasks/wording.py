"""Names, counts and shares as they appear in messages and reports."""

import re
from collections.abc import Iterable, Sequence

MISSING = "n/a"

# Control characters, and the marks that reverse the direction of what follows them.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def visible(text: object) -> str:
    """The text, with anything that a terminal or a page would obey spelt out as an escape."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def shorten(text: str, length: int = 60) -> str:
    """User text as it may appear in a message: short, and with no control characters."""
    text = text if len(text) <= length else text[: length - 3] + "..."
    return text if text.isprintable() else repr(text)[1:-1]


def quoted(name: str) -> str:
    return f"'{name}'"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def listing(names: Iterable[str], most: int = 12) -> str:
    """Users' names to pick from, each shortened: "a, b, c", or "a, b and 7 more"."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(shorten(name) for name in names[:most]) + more


def prose_list(phrases: Sequence[str], most: int = 4) -> str:
    """Whole phrases within a sentence: "a, b and c", or "a, b and 7 others"."""
    if len(phrases) > most + 1:
        phrases = [*phrases[:most], f"{len(phrases) - most} others"]
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def count(amount: float, noun: str) -> str:
    return f"{amount:,.0f} {noun}{'s' * (amount != 1)}"


def percent(share: float | None) -> str:
    if share is None:
        return MISSING
    # 99.96% of rows is not all of them, and the rest may be what matters.
    return f"{100 * share:.{4 if 0.99 < share < 1 else 3}g}%"
