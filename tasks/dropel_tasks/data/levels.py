"""Counts a column's labels in bounded memory."""

from __future__ import annotations

from dataclasses import dataclass

from dropel_tasks.data.limits import FEW_VALUES, MAX_LEVELS

CAPACITY = 4_096


@dataclass(frozen=True)
class Tally:
    """A Misra-Gries summary. It is exact for up to CAPACITY labels.

    Past that it still holds every label with more than 1 / CAPACITY of the rows, however the rows
    were cut, and a second pass can count those exactly.
    """

    counts: dict[str, int]
    exact: bool = True

    @staticmethod
    def of(counts: dict[str, int], exact: bool = True) -> Tally:
        if len(counts) <= CAPACITY:
            return Tally(counts, exact)
        cut = sorted(counts.values(), reverse=True)[CAPACITY]
        return Tally({key: count - cut for key, count in counts.items() if count > cut}, False)

    def __add__(self, other: Tally) -> Tally:
        return Tally.of(add_counts(self.counts, other.counts), self.exact and other.exact)

    def levels(self, rows: int) -> tuple[str, ...]:
        """The most frequent labels. The counts must be exact ones."""
        crowded = not self.exact or len(self.counts) > FEW_VALUES
        least = max(1 if crowded else 0, 0 if self.exact else rows / CAPACITY)
        kept = [key for key, count in self.counts.items() if count > least]
        return tuple(sorted(kept, key=lambda key: (-self.counts[key], key))[:MAX_LEVELS])


def add_counts(first: dict[str, int], second: dict[str, int]) -> dict[str, int]:
    total = dict(first)
    for key, count in second.items():
        total[key] = total.get(key, 0) + count
    return total
