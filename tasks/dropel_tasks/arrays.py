"""The kinds of arrays, and ways to thin them and to sum them by group."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Each covers every width, so `Floats` may be float32, and `Ints` may be unsigned hashes.
Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def sum_by(group: Ints, values: Floats | Mask, groups: int = 0) -> Floats:
    """From (rows,) to (groups,), or from (rows, J) to (groups, J). Groups are numbered from 0."""
    if values.ndim == 1:
        return np.bincount(group, values, groups).astype(float, copy=False)
    return incidence(group[:, None], groups or int(group.max(initial=-1)) + 1).T @ values


def evenly(count: int, most: int) -> slice:
    """At most `most` of so many entries, at equal steps."""
    return slice(None, None, max(math.ceil(count / most), 1))


def incidence(columns: Ints, width: int) -> Any:
    """A sparse (rows, width) matrix, with ones in the columns (rows, K) that each row lists."""
    from scipy.sparse import csr_array

    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return csr_array((np.ones(columns.size), columns.ravel(), starts), (len(columns), width))
