"""Looking things up in a result that holds estimates, and the words for them."""

from dataclasses import dataclass
from functools import cached_property

from dropel.report.text import interval, number, radius, radius_interval, spread
from dropel.schema.evaluation import (
    Breakdown,
    Comparison,
    Crossing,
    Estimate,
    Evaluation,
    RealShift,
)
from dropel.schema.gains import Gain, GainBreakdown, Shift
from dropel.schema.learning import Learning
from dropel.schema.reading import FittedResult
from dropel.verdict import is_worst_case, judged_radius
from dropel_tasks.wording import count, percent, prose_list, quoted

_DIVERGENCES = {"kl": "KL divergence", "chi2": "χ² divergence", "cvar": "CVaR"}


def level_words(result: FittedResult) -> str:
    return f"{percent(result.confidence)} interval"


def with_interval(result: FittedResult, entry: Estimate) -> str:
    bounds = "no interval" if spread(entry) is None else f"{level_words(result)} {interval(entry)}"
    return f"{number(entry.value, spread(entry))} ({bounds})"


def with_radius_interval(result: FittedResult, entry: Breakdown | Crossing | GainBreakdown) -> str:
    return f"{radius(entry.delta, 2)} ({level_words(result)} {radius_interval(entry)})"


def divergence_words(name: str) -> str:
    return _DIVERGENCES.get(name, name)


def log_words(result: FittedResult) -> str:
    return f"{count(result.rows, 'logged decision')}, {count(len(result.actions), 'action')}"


@dataclass(frozen=True)
class Values:
    result: Evaluation | Learning

    @property
    def breakdowns(self) -> list[Breakdown]:
        return self.result.breakdowns if isinstance(self.result, Evaluation) else []

    @property
    def crossings(self) -> list[Crossing]:
        return self.result.crossings if isinstance(self.result, Evaluation) else []

    @property
    def shift(self) -> Shift | None:
        return self.result.shift

    @property
    def has_target(self) -> bool:
        return self.shift is not None and self.shift.target_rows is not None

    @property
    def gains(self) -> list[Gain]:
        return self.result.gains

    @cached_property
    def same(self) -> set[str]:
        """The policies that never differ from the baseline."""
        return {entry.policy for entry in self.gains if entry.status == "same"}

    @cached_property
    def cells(self) -> dict[tuple[str, float], Estimate]:
        return {(entry.policy, entry.delta): entry for entry in self.result.estimates}

    @cached_property
    def policies(self) -> list[str]:
        return list(dict.fromkeys(policy for policy, _ in self.cells))

    @cached_property
    def radii(self) -> list[float]:
        return sorted({delta for _, delta in self.cells})

    @cached_property
    def focus(self) -> float:
        """The radius that the opening speaks of: the largest that was asked for and says something.

        On a grid of our own choosing the largest is an extreme, so the middle one serves.
        """
        informative = [
            delta
            for delta in self.radii
            if delta > 0 and any(entry.status != "at_floor" for entry in self.at(delta))
        ]
        if not informative:
            return next((delta for delta in self.radii if delta > 0), 0.0)
        return informative[len(informative) // 2 if self.result.curve else -1]

    @property
    def asked(self) -> float:
        return judged_radius(self.result)

    @property
    def real_shifts(self) -> list[RealShift]:
        """The largest first."""
        found = self.result.real_shifts if isinstance(self.result, Evaluation) else []
        return sorted(found, key=lambda one: -one.delta)

    @property
    def sign(self) -> int:
        """Multiplies a value so that more is better."""
        return -1 if self.result.is_cost else 1

    @property
    def quantity(self) -> str:
        return f"mean {self.result.objective.column}"

    @property
    def edge(self) -> str:
        """What a policy's own worst case is called."""
        return "ceiling" if self.result.is_cost else "floor"

    @property
    def safer(self) -> str:
        return "lower ceiling" if self.result.is_cost else "higher floor"

    def is_worst_case(self, delta: float) -> bool:
        return is_worst_case(self.result, delta)

    def _allowances(self, lead: str = "") -> list[str]:
        shift, found = self.shift, []
        if shift and shift.reward_delta:
            found.append(f"{lead}a shift of the rewards of {radius(shift.reward_delta)}")
        if shift and shift.confounding > 1:
            found.append(f"{lead}L = {shift.confounding:g}")
        return found

    def where(self, delta: float) -> str:
        """The worlds that a figure at this radius is about."""
        sizes = [f"δ = {radius(delta)}"] * (delta > 0) + self._allowances()
        if self.has_target:
            return "in the target population" + f"'s worst case at {prose_list(sizes)}" * bool(
                sizes
            )
        return f"in the worst case at {prose_list(sizes)}" if sizes else "with no shift"

    @property
    def proviso(self) -> str:
        """For the title of a table whose rows give δ: what else its figures allow for."""
        parts = ["in the target population"] * self.has_target + self._allowances("with ")
        return "".join(f", {part}" for part in parts)

    @property
    def subtitle(self) -> str:
        divergence = divergence_words(self.result.estimates[0].divergence)
        better = "lower" if self.result.is_cost else "higher"
        return f"{log_words(self.result)}; {better} is better; shifts measured by {divergence}"

    def at(self, delta: float) -> list[Estimate]:
        """The estimates at a radius that have a value, best first."""
        found = [self.cells.get((policy, delta)) for policy in self.policies]
        valued = [entry for entry in found if entry and entry.value is not None]
        return sorted(valued, key=lambda entry: -self.sign * (entry.value or 0.0))

    def leader(self, policy: str | None = None) -> Estimate | None:
        """The estimate that the opening speaks of: that of `policy`, or else the best."""
        return next((e for e in self.at(self.focus) if policy in (None, e.policy)), None)

    def featured(self, policy: str | None = None) -> list[str]:
        """The leader, and the policies that the others are compared with."""
        leader = self.leader(policy)
        baselines = [entry.baseline for entry in self.result.comparisons]
        return list(dict.fromkeys([leader.policy, *baselines] if leader else baselines))

    def compared(self, delta: float, policy: str | None = None) -> list[Comparison]:
        return [
            entry
            for entry in self.result.comparisons
            if entry.delta == delta
            and entry.difference is not None
            and policy in (None, entry.policy)
        ]

    def order(self, crossing: Crossing) -> tuple[str, str]:
        """The better policy before a change of place, and the better one after it."""
        pair = crossing.policy, crossing.other
        return pair if crossing.better_before == pair[0] else pair[::-1]

    def level_name(self, breakdown: Breakdown) -> str:
        if breakdown.against == "threshold":
            return f"the threshold of {number(breakdown.level)}"
        for comparison in self.result.comparisons:
            entry = self.cells.get((comparison.baseline, 0.0))
            if entry and entry.value == breakdown.level:
                level = number(entry.value, spread(entry))
                return f"{level}, which {quoted(entry.policy)} gives {self.where(0.0)}"
        return f"{number(breakdown.level)}, which the baseline gives {self.where(0.0)}"

    def verdict(self, comparison: Comparison) -> str:
        """Such as "higher floor". Two worst cases lie in two worlds, so neither is "better"."""
        low, high = comparison.ci_low, comparison.ci_high
        if comparison.policy in self.same:
            return "the same"
        if comparison.difference is None or low is None or high is None:
            return "no answer"
        if low <= 0 <= high:
            return "not clear"
        what = self.edge if self.is_worst_case(comparison.delta) else "mean"
        return f"{'higher' if low > 0 else 'lower'} {what}"

    def status(self, entry: Estimate) -> str:
        if entry.status == "at_floor":
            start = entry.floor_delta
            return "at the floor" + (f" from δ = {radius(start, 2)}" if start else "")
        notes = {"fallback": f"fell back to {entry.estimator}", "unsupported": "unsupported"}
        return notes.get(entry.status, "")
