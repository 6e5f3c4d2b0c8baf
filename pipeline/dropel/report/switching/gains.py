"""Looking things up among a result's gains."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from dropel.report.values import Values
from dropel.schema.evaluation import Evaluation
from dropel.schema.gains import Gain, Segment
from dropel.verdict import Span

Reading = Literal["gains", "loses", "could lose", "not clear", "the same", "no answer"]


def verdict(gain: Span, is_worst_case: bool) -> Reading:
    """A worst case below 0 is a loss in some world, which need not be the real one."""
    if gain.value is None:
        return "no answer"
    if gain.ci_low is not None and gain.ci_low > 0:
        return "gains"
    if gain.ci_high is not None and gain.ci_high < 0:
        return "could lose" if is_worst_case else "loses"
    return "not clear"


def span(entry: Gain | Segment) -> Span:
    if isinstance(entry, Gain):
        return Span.of(entry)
    return Span(entry.gain, entry.gain_ci_low, entry.gain_ci_high)


@dataclass(frozen=True)
class Gains:
    result: Evaluation

    @cached_property
    def values(self) -> Values:
        return Values(self.result)

    @property
    def baseline(self) -> str:
        return self.result.gains[0].baseline

    @cached_property
    def cells(self) -> dict[tuple[str, float], Gain]:
        return {(entry.policy, entry.delta): entry for entry in self.result.gains}

    @cached_property
    def radii(self) -> list[float]:
        return sorted({delta for _, delta in self.cells})

    @cached_property
    def first(self) -> list[Gain]:
        """Each policy's gain at its least radius, the largest gain first."""
        least: dict[str, Gain] = {}
        for entry in sorted(self.result.gains, key=lambda entry: entry.delta):
            least.setdefault(entry.policy, entry)
        return sorted(least.values(), key=lambda entry: (entry.gain is None, -(entry.gain or 0)))

    @property
    def focus(self) -> float:
        return self.values.asked if self.cells else self.values.focus

    @property
    def main_radii(self) -> list[float]:
        return sorted({self.values.radii[0], self.focus})

    def verdict(self, entry: Gain | Segment) -> Reading:
        agree = isinstance(entry, Segment) and span(entry) == Span(0.0, 0.0, 0.0)
        if agree or entry.policy in self.values.same:
            return "the same"
        return verdict(span(entry), self.values.is_worst_case(entry.delta))
