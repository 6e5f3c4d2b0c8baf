"""The warnings that any estimate can draw, whatever its estimand."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.errors import Notice
from dropel_tasks.estimands.estimate import Estimate, variance_rows
from dropel_tasks.wording import count, listing

# Each limit lies about where the coverage of 95% intervals falls below 90% on simulated logs.
FEW_UNITS = 30
_FEW_VARIANCE_ROWS = 2


def of_estimates(name: str, by_radius: Mapping[float, Estimate]) -> Iterator[Notice]:
    few = [
        radius
        for radius, estimate in by_radius.items()
        if 0 < variance_rows(estimate.influence) < _FEW_VARIANCE_ROWS
    ]
    if few:
        message = (
            f"For '{name}' at {at_radii(few)}, a handful of rows make most of the uncertainty, "
            "through extreme outcomes or weights. The interval may be too narrow."
        )
        yield Notice("influential_rows", message, name, min(few))


def of_sample(shares: Floats, clustered: bool) -> Iterator[Notice]:
    """`shares` (groups,) are those of any estimate on the log."""
    units, groups = round(1 / float(shares @ shares)), int(np.count_nonzero(shares))
    unit = "effective " * (units != groups) + ("cluster" if clustered else "row")
    if groups == 1:
        yield Notice("small_sample", f"One {unit} gives no interval, and its value says little.")
    elif units < FEW_UNITS:
        message = f"The intervals rest on {count(units, unit)}, and may be too narrow."
        yield Notice("small_sample", message)


def at_radii(radii: Sequence[float]) -> str:
    return "δ = " + listing((f"{radius:g}" for radius in radii), 5)
