"""Uncertainty sets and their dual solvers: arrays in, numbers out."""

import math

from dropel_tasks.errors import InputError
from dropel_tasks.sets.base import Divergence, Solution, tabulate
from dropel_tasks.sets.cressie_read import ChiSquare, CressieRead
from dropel_tasks.sets.cvar import CVaR
from dropel_tasks.sets.general import FDivergence
from dropel_tasks.sets.kl import KL

__all__ = [
    "KL",
    "CVaR",
    "ChiSquare",
    "CressieRead",
    "Divergence",
    "FDivergence",
    "Solution",
    "parse_divergence",
    "tabulate",
]

_NAMED: dict[str, Divergence] = {"kl": KL(), "chi2": ChiSquare(), "cvar": CVaR()}


def parse_divergence(spec: object) -> Divergence:
    """The divergence that a user named, or the one they built."""
    if isinstance(spec, Divergence):
        return spec
    name, colon, argument = str(spec).strip().lower().partition(":")
    if name in _NAMED and not colon:
        return _NAMED[name]
    if name != "cressie-read":
        raise InputError(
            f"divergence: {spec!r} is not known. Use kl, chi2, cressie-read:K or cvar; "
            "in Python, also dropel.FDivergence(conjugate)."
        )
    try:
        order = float(argument)
    except ValueError:
        order = math.nan
    if not 1 < order <= 100:
        raise InputError(
            f"divergence: {spec!r} needs an order above 1 and at most 100, as in "
            "cressie-read:1.5. The limit at order 1 is kl."
        )
    return CressieRead(order)
