"""What a job may ask of a log."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from dropel_tasks.policies.targets import TargetPolicy
from dropel_tasks.sets import Divergence


class Subject(NamedTuple):
    """A policy's own value, or its gain over a baseline."""

    policy: str
    baseline: str | None = None


class Segment(NamedTuple):
    column: int  # a place among `Inquiry.segments`
    level: int  # a place among that column's levels or ranges


@dataclass(frozen=True)
class Question:
    """The worst case of a subject at one radius, within the set that its `Inquiry` describes."""

    subject: Subject
    radius: float = 0.0
    segment: Segment | None = None  # None for the whole population
    rival: str | None = None  # a policy whose own answer to the same question is subtracted
    odds: float | None = None  # for a bound with no shift, a hidden cause other than the inquiry's
    is_best_case: bool = False  # with `odds`: the worst case of the subject's negative


@dataclass(frozen=True)
class Inquiry:
    """All that will be asked of one set of fits, so that the log is read as seldom as may be."""

    policies: Mapping[str, TargetPolicy]
    radii: Sequence[float]  # ascending
    ball: Divergence
    estimator: str
    confidence: float
    seed: int
    baseline: str | None = None
    featured: Collection[str] | None = None  # the policies with gains and segments; None for all
    rivals: Sequence[tuple[str, str]] = ()  # each policy and rival, beside those with the baseline
    deciding: Collection[tuple[str, str]] | None = None  # the pairs behind a verdict; None for all
    searched: Sequence[float] = ()  # further radii, among which a breakdown point may lie
    furthest: float = 0.0  # a radius that a curve must reach, if that is beyond the usual ones

    # The set of worlds.
    shift: Literal["joint", "contexts", "rewards"] = "joint"
    reward_radius: float = 0.0  # beside a shift of the contexts
    odds: float | None = None  # the strength L of hidden causes
    target_rows: int | None = None  # if the population is the fits' target, and not the log
    has_shifted_gains: bool = False  # whether a method is known for a gain at a radius above 0
    segments: Sequence[str] = ()  # columns
    categorical: Collection[str] = ()  # columns whose numbers are labels

    # How the estimates are made.
    simultaneous: bool = False
    self_normalize: bool = True
    has_own_predictions: bool = False  # of the mean reward, from the user
    localizations: int = 1
    shrink_weights: bool | None = None  # None in a job that cannot, and so is not advised to

    @property
    def has_models(self) -> bool:
        return self.estimator in ("ldr", "cdr")

    @property
    def has_target(self) -> bool:
        return self.target_rows is not None

    @property
    def is_joint_around_the_log(self) -> bool:
        return self.shift == "joint" and not self.has_target

    def is_featured(self, policy: str) -> bool:
        return self.featured is None or policy in self.featured

    @property
    def gains(self) -> list[Subject]:
        others = [
            name for name in self.policies if name != self.baseline and self.is_featured(name)
        ]
        return [Subject(name, self.baseline) for name in others if self.baseline is not None]

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Every two policies that are compared."""
        with_baseline = [(name, baseline) for name, baseline in self.gains if baseline is not None]
        return list(dict.fromkeys([*self.rivals, *with_baseline]))
