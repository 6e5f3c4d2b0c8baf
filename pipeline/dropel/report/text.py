"""Estimates, intervals and radii as text, with no more digits than they deserve."""

import math
from decimal import Decimal

from dropel.schema.base import Interval
from dropel_tasks.wording import MISSING


def number(value: float | None, error: float | None = None, sign: str = "") -> str:
    """To the second digit of the standard error, or else to four significant digits.

    However large the error, two significant digits stay, so only 0 reads as 0 and has no sign.
    """
    if value is None:
        return MISSING
    sign = sign if value else ""
    if not error or error < 1e-12 * abs(value):
        if abs(value) >= 1e4 and abs(value) < 1e15:
            return f"{value:{sign},.2f}".removesuffix(".00")
        return f"{value + 0.0:{sign}.4g}"
    if 0 < abs(value) < min(error, 1e-6):
        return f"{value:{sign}.1e}"
    return to_precision(value, min(error, abs(value) or error), sign)


def to_precision(value: float, size: float, sign: str = "") -> str:
    """To the place of the second digit of `size`."""
    decimals = 1 - math.floor(math.log10(size))
    if decimals > 9 or abs(value) >= 1e15:
        return f"{value:{sign}.3e}"
    return f"{value:{sign}z,.{max(decimals, 0)}f}"


def interval(entry: Interval, sign: str = "") -> str:
    """An entry's `ci_low` and `ci_high`; an end that the log cannot bound is null."""
    low, high = entry.ci_low, entry.ci_high
    if low is None or high is None:
        if low is None and high is None:
            return MISSING
        return f"{number(low)} or more" if high is None else f"{number(high)} or less"
    error = spread(entry)
    return f"{number(low, error, sign)} to {number(high, error, sign)}"


def spread(entry: Interval) -> float | None:
    """The uncertainty that decides how many digits of an entry are worth showing."""
    low, high = entry.ci_low, entry.ci_high
    return None if low is None or high is None else (high - low) / 4


def radius(delta: float | None, digits: int = 3) -> str:
    if delta is None:
        return MISSING
    short = f"{delta:.{digits}g}"
    return f"{Decimal(short):f}" if 1e-7 <= delta < 1e6 else short


def radius_interval(entry: Interval) -> str:
    low, high = radius(entry.ci_low, 2), radius(entry.ci_high, 2)
    if entry.ci_low is None:
        return MISSING
    return f"{low} or more" if entry.ci_high is None else f"{low} to {high}"
