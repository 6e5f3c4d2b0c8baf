"""Whether to switch, from a result's gains and warnings. Reports only put it into words."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from statistics import NormalDist

from dropel.schema.evaluation import Comparison, Evaluation, ValuedResult
from dropel.schema.gains import Advice, Gain
from dropel.schema.learning import Learning
from dropel.settings.learn import LOGGED
from dropel_tasks.errors import SOUNDNESS_CODES

POWER = 0.8  # the chance with which more rows should settle a question

# Doubts about the worst case, which spare the gain with no shift.
_OF_SHIFTS = frozenset(
    {"doubtful_delta", "heavy_tail", "lower_bound", "no_forecast_delta", "other_set", "thin_tail"}
)
_BEST_FIRST: tuple[Advice, ...] = ("switch", "conditional", "undecided", "keep")
_normal = NormalDist().inv_cdf

Result = Evaluation | Learning


class Finding(Enum):
    """What one gain shows."""

    SAME = "the policy is the baseline"
    UNKNOWN = "there is no interval"
    DOUBTED = "a warning says that it may be unsound"
    LOSES = "its interval lies at or below 0"
    UNCLEAR = "it could be luck"
    GAINS = "it is clearly above 0"


@dataclass
class Span:
    """Any figure with its interval."""

    value: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None

    @staticmethod
    def of(gain: Gain | None) -> "Span":
        return Span() if gain is None else Span(gain.gain, gain.ci_low, gain.ci_high)

    def negated(self) -> "Span":
        return Span(*(None if x is None else -x for x in (self.value, self.ci_high, self.ci_low)))


@dataclass(frozen=True)
class Judged:
    gain: Span
    finding: Finding
    doubts: Sequence[str] = ()  # the codes of the warnings that bear on it
    margin: float = 0.0  # if it is unclear: what the gain must exceed, to pass with chance POWER


@dataclass(frozen=True)
class Verdict:
    """Of one policy against the baseline."""

    policy: str
    baseline: str
    candidates: int  # the policies that could have come out best
    plain: Judged | None  # with no shift and no hidden cause, if the result has that
    worst: Judged  # in the worst of the worlds that were asked about

    @property
    def first(self) -> Judged:
        """The gain that a switch must show before any other counts."""
        return self.plain or self.worst

    @property
    def advice(self) -> Advice:
        if self.first.finding in (Finding.SAME, Finding.LOSES):
            return "keep"
        if self.first.finding is not Finding.GAINS:
            return "undecided"
        return "switch" if self.worst.finding is Finding.GAINS else "conditional"


def judge(result: Result, gains: Sequence[Gain] = ()) -> Verdict | None:
    """The verdict on the most promising policy. None without a baseline and a policy to compare.

    `gains` are over one baseline. By default they are the result's own, or if it has none, its
    comparisons with no shift.
    """
    by_policy: dict[str, dict[float, Gain]] = {}
    for gain in gains or result.gains or _from_comparisons(result):
        by_policy.setdefault(gain.policy, {})[gain.delta] = gain
    # Copies of one policy are one chance to be lucky, and copies of the baseline are none.
    curves = {tuple(gain.gain for gain in by_radius.values()) for by_radius in by_policy.values()}
    candidates = sum(map(any, curves))
    cases = [_Case(result, by_radius, candidates) for by_radius in by_policy.values()]
    ranked = [(case.verdict(), case) for case in cases]
    ranked = [pair for pair in ranked if pair[0].first.gain.value is not None] or ranked
    return min(ranked, key=lambda pair: pair[1].rank(pair[0]))[0] if ranked else None


def judged_radius(result: Result) -> float:
    """The radius that a switch must bear. Those of dropel's own choosing ask nothing."""
    if isinstance(result, Evaluation) and result.gain_delta is not None:
        return result.gain_delta
    return 0.0 if result.curve else max(estimate.delta for estimate in result.estimates)


def is_worst_case(result: ValuedResult, delta: float) -> bool:
    shift = result.shift if isinstance(result, Result) else None
    return delta > 0 or (shift is not None and shift.bounds_at_zero)


def plain_gain(result: Result, least: Gain) -> Span | None:
    """A policy's gain with no shift and no hidden cause, given that at its least radius."""
    if not is_worst_case(result, least.delta):
        return Span.of(least)
    if not isinstance(result, Evaluation):
        return None
    for end in result.confounding_breakdowns:
        if end.policy == least.policy and end.gain is not None:
            return Span(end.gain, end.gain_ci_low, end.gain_ci_high)
    starts = (gain for gain in result.gain_curves if not is_worst_case(result, gain.delta))
    return next((Span.of(gain) for gain in starts if gain.policy == least.policy), None)


def _is_a_gain(result: Result, pair: Comparison) -> bool:
    """The difference of two values is the gain, if the baseline's is the same in every world.

    So it is with no shift. Hidden causes can then move any value but the logging policy's.
    """
    if pair.delta or (result.shift and result.shift.reward_delta):
        return False
    return pair.baseline == LOGGED or not is_worst_case(result, 0.0)


def _from_comparisons(result: Result) -> list[Gain]:
    gains = []
    for pair in result.comparisons:
        if pair.baseline == result.comparisons[0].baseline:
            span = Span(pair.difference, pair.ci_low, pair.ci_high)
            span = span.negated() if result.is_cost else span
            span = span if _is_a_gain(result, pair) else Span()
            gain = Gain(
                policy=pair.policy,
                baseline=pair.baseline,
                delta=pair.delta,
                gain=span.value,
                std_error=pair.std_error,
                ci_low=span.ci_low,
                ci_high=span.ci_high,
                status="same" if span == Span(0, 0, 0) else "ok",
            )
            gains.append(gain)
    return gains


@dataclass(frozen=True)
class _Case:
    result: Result
    gains: dict[float, Gain]  # of one policy, by radius
    candidates: int

    @property
    def least(self) -> Gain:
        return self.gains[min(self.gains)]

    def verdict(self) -> Verdict:
        result, least = self.result, self.least
        radius, plain = judged_radius(result), plain_gain(result, least)
        shift = max(radius, result.shift.reward_delta if result.shift else 0.0)
        worst = self.gains.get(radius)
        return Verdict(
            least.policy,
            least.baseline,
            self.candidates,
            plain=None if plain is None else self._judged(plain, least.std_error, 0.0),
            worst=self._judged(Span.of(worst), worst.std_error if worst else None, shift),
        )

    def rank(self, verdict: Verdict) -> tuple[int, bool, float]:
        """The policy with the least is spoken of."""
        gain = verdict.worst.gain if self._is_clear(verdict.worst.gain) else verdict.first.gain
        return _BEST_FIRST.index(verdict.advice), self.least.status == "same", -(gain.value or 0.0)

    def _judged(self, gain: Span, error: float | None, shift: float) -> Judged:
        if self.least.status == "same":
            return Judged(gain, Finding.SAME)
        if gain.value is None or gain.ci_low is None or gain.ci_high is None:
            return Judged(gain, Finding.UNKNOWN)
        doubts = self._doubts(shift)
        # No row moves an estimate by more than its standard error. So a sign that stays clear
        # after one more row like the most influential is not in doubt.
        if error is not None:
            after_one_more = Span(gain.value - error, gain.ci_low - error)
            if self._is_clear(after_one_more) or gain.ci_high + error < 0:
                doubts.discard("influential_rows")
        if doubts:
            return Judged(gain, Finding.DOUBTED, sorted(doubts))
        if self._is_clear(gain):
            return Judged(gain, Finding.GAINS)
        # The interval reaches z σ towards 0. To pass with chance POWER takes (z′ + z_power) σ,
        # where z′ allows for many policies.
        reach = gain.value - gain.ci_low if gain.value > 0 else gain.ci_high - gain.value
        widening = self._widening if gain.value > 0 else 1.0
        margin = reach * (widening + _normal(POWER) / self._critical)
        return Judged(gain, Finding.LOSES if gain.ci_high <= 0 else Finding.UNCLEAR, margin=margin)

    def _doubts(self, shift: float) -> set[str]:
        """The warnings about soundness that bear on the gain under a shift of this size."""
        return {
            warning.code
            for warning in self.result.warnings
            if warning.policy in (None, self.least.policy, self.least.baseline)
            and (warning.from_delta or 0.0) <= shift
            and (shift > 0 if warning.code in _OF_SHIFTS else warning.code in SOUNDNESS_CODES)
        }

    def _is_clear(self, gain: Span) -> bool:
        if gain.value is None or gain.ci_low is None:
            return False
        return gain.value > self._widening * (gain.value - gain.ci_low)

    @property
    def _critical(self) -> float:
        return _normal((1 + self.result.confidence) / 2)

    @property
    def _widening(self) -> float:
        """Bonferroni's, so that the luckiest of many policies is no likelier to pass than one."""
        if self.candidates < 2 or self.result.settings.get("simultaneous"):
            return 1.0
        return _normal(1 - (1 - self.result.confidence) / 2 / self.candidates) / self._critical
