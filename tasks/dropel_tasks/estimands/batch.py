"""Some rows of one fold, in order of their group, and sums by group over them."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dropel_tasks.arrays import Floats, Ints, sum_by
from dropel_tasks.data.rows import Rows

_DENSE_WORK = 20_000  # products in a group, above which a loop of dense products is quicker


class Batch:
    def __init__(self, rows: Rows, fold: int, member: Ints, actions: int, clip: float) -> None:
        """`member` is each row's place among the fold's groups, ascending."""
        self.rows, self.fold, self.actions, self.clip = rows, fold, actions, clip
        self.span = slice(member[0], member[-1] + 1)  # the places that these rows cover
        self.member = member - member[0]
        self.starts = np.searchsorted(self.member, np.arange(self.member[-1] + 2))

    def total(self, values: Floats) -> Floats:
        """From (rows, ...) to (groups in the span, ...)."""
        return sum_by(self.member, values)

    def totals(self, weights: Sequence[Floats], values: Floats) -> Sequence[Floats]:
        """For each of the weights (rows, ...), its sum times values (rows, ..., J) by group."""
        starts = self.starts * (weights[0].size // len(self.member))
        values = values.reshape(weights[0].size, -1)
        if len(weights) * values.size > _DENSE_WORK * (len(starts) - 1):
            stacked = np.stack(weights).reshape(len(weights), -1)
            parts = [stacked[:, a:b] @ values[a:b] for a, b in pairwise(starts.tolist())]
            return list(np.stack(parts, axis=1))
        from scipy.sparse import csr_array

        layout = (np.arange(len(values), dtype=np.int32), starts.astype(np.int32))
        shape = (len(starts) - 1, len(values))
        return [csr_array((weight.ravel(), *layout), shape) @ values for weight in weights]
