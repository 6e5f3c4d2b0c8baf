"""Whether to switch, in one sentence, from a result's gains and warnings."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

from dropel.report.more_rows import POWER, more_rows
from dropel.report.switching.confounding import loss_may_be_undone
from dropel.report.switching.gains import Span, plain_gain, span
from dropel.report.text import radius
from dropel.report.values import Values
from dropel.schema.evaluation import Evaluation
from dropel.schema.gains import Advice, Gain, Recommendation
from dropel.schema.learning import Learning
from dropel_tasks.errors import SOUNDNESS_CODES
from dropel_tasks.wording import percent, prose_list, quoted

# Doubts about the worst case, which spare the gain with no shift.
_OF_SHIFTS = frozenset(
    {"doubtful_delta", "heavy_tail", "lower_bound", "no_forecast_delta", "other_set", "thin_tail"}
)
_BEST_FIRST: tuple[Advice, ...] = ("switch", "conditional", "undecided", "keep")
_normal = NormalDist().inv_cdf


def recommend(result: Evaluation | Learning, gains: Sequence[Gain] = ()) -> Recommendation | None:
    """`message` is the sentence. None without a baseline, and a policy to compare with it.

    `gains` are over one baseline. By default they are the result's own, or if it has none, its
    comparisons with no shift.
    """
    values = Values(result)
    gains = gains or values.gains or _from_comparisons(values)
    if not gains:
        return None
    by_policy: dict[str, dict[float, Gain]] = {}
    for entry in gains:
        by_policy.setdefault(entry.policy, {})[entry.delta] = entry
    # Copies of one policy are one chance to be lucky, and copies of the baseline are none.
    chances = {tuple(one.gain for one in own.values()) for own in by_policy.values()}
    count = sum(map(any, chances))
    cases = [_Case(values, own, count) for own in by_policy.values()]
    cases = [case for case in cases if (case.plain or case.worst).value is not None] or cases
    judged = [(case.recommendation(), case) for case in cases]
    return min(judged, key=lambda pair: (_BEST_FIRST.index(pair[0].verdict), pair[1].rank))[0]


def _from_comparisons(values: Values) -> list[Gain]:
    """With no shift, the difference of two values is the gain."""
    found = []
    for one in values.result.comparisons:
        if one.baseline == values.result.comparisons[0].baseline:
            figures = Span(None, None, None)
            if not one.delta:
                figures = Span(one.difference, one.ci_low, one.ci_high)
                figures = figures.negated() if values.result.is_cost else figures
            is_same = figures == Span(0, 0, 0)
            found.append(
                Gain(
                    policy=one.policy, baseline=one.baseline, delta=one.delta, gain=figures.value,
                    std_error=one.std_error, ci_low=figures.ci_low, ci_high=figures.ci_high,
                    status="same" if is_same else "ok",
                )
            )  # fmt: skip
    return found


@dataclass(frozen=True)
class _Case:
    """One policy against the baseline, as one of `count` that could have come out best."""

    values: Values
    gains: dict[float, Gain]
    count: int

    @property
    def least(self) -> Gain:
        return self.gains[min(self.gains)]

    @property
    def plain(self) -> Span | None:
        return plain_gain(self.values, self.least)

    @property
    def worst(self) -> Span:
        """The gain in the worst of the worlds that were asked about."""
        entry = self.gains.get(self.values.asked)
        return Span(None, None, None) if entry is None else span(entry)

    @property
    def rank(self) -> tuple[bool, float]:
        """Among policies with one verdict, the least is spoken of."""
        figure = self.worst if self._is_clear(self.worst) else self.plain or self.worst
        return self.least.status == "same", -(figure.value or 0.0)

    @property
    def _critical(self) -> float:
        return _normal((1 + self.values.result.confidence) / 2)

    @property
    def _widening(self) -> float:
        """Bonferroni's, so that the luckiest of many policies is no likelier to pass than one."""
        result = self.values.result
        if self.count < 2 or result.settings.get("simultaneous"):
            return 1.0
        return _normal(1 - (1 - result.confidence) / 2 / self.count) / self._critical

    def _is_clear(self, gain: Span) -> bool:
        if gain.value is None or gain.ci_low is None:
            return False
        return gain.value > self._widening * (gain.value - gain.ci_low)

    def _outweighs_a_row(self, gain: Span, delta: float) -> bool:
        """Whether the gain's sign would stay clear after one more row like the most influential.

        No row moves an estimate by more than its standard error.
        """
        error = self.gains.get(self.values.asked if delta else 0.0, self.least).std_error
        if error is None or gain.value is None or gain.ci_low is None or gain.ci_high is None:
            return False
        against = Span(gain.value - error, gain.ci_low - error, None)
        return self._is_clear(against) or gain.ci_high + error < 0

    def _doubts(self, delta: float) -> str:
        """The warnings about soundness that bear on a gain at this radius."""
        codes = {
            one.code
            for one in self.values.result.warnings
            if one.policy in (None, self.least.policy, self.least.baseline)
            and (one.from_delta or 0.0) <= delta
            and (delta > 0 if one.code in _OF_SHIFTS else one.code in SOUNDNESS_CODES)
        }
        if self._outweighs_a_row(self.worst if delta or self.plain is None else self.plain, delta):
            codes.discard("influential_rows")
        return f"the warning{'s' * (len(codes) > 1)} {prose_list(sorted(codes), 3)}" * bool(codes)

    def recommendation(self) -> Recommendation:
        verdict, message, rows = self._judge()
        return Recommendation(
            verdict=verdict, policy=self.least.policy, baseline=self.least.baseline,
            delta=self.values.asked, more_rows=rows, message=message,
        )  # fmt: skip

    def _judge(self) -> tuple[Advice, str, int | None]:
        values, worst, first = self.values, self.worst, self.plain or self.worst
        name, baseline = quoted(self.least.policy), quoted(self.least.baseline)
        move = f"from {baseline} to {name}" + f" (the best of {self.count})" * (self.count > 1)
        keep, unsure = f"Don't switch from {baseline}", f"Not enough evidence to switch {move}"
        sure = f"with {percent(values.result.confidence)} confidence"
        where = values.where(values.asked)
        reach = max(values.asked, values.shift.reward_delta if values.shift else 0.0)
        here = where if self.plain is None else "in the target population" * values.has_target
        here = f" {here}" * bool(here)

        if self.least.status == "same":
            rest = ", and no other is shown to gain" * bool(self.count)
            return "keep", f"{keep}: {name} is the same policy{rest}.", None
        if first.value is None or first.ci_low is None or first.ci_high is None:
            reason = "this run cannot say what that gains"
            reason += "; see the warnings" * bool(values.result.warnings)
            return "undecided", f"{unsure}: {reason}.", None
        if doubts := self._doubts(reach if self.plain is None else 0.0):
            seems = "seems to gain" if first.ci_low > 0 else "shows no clear gain"
            seems = "seems to lose" if first.ci_high < 0 else seems
            reason = f"it {seems}{here}, but that figure may be unsound; see {doubts}"
            return "undecided", f"{unsure}: {reason}.", None
        if first.ci_high <= 0:
            loses = "could lose" if self.plain is None else "loses"
            loses = loses if first.ci_high else "gains nothing"
            rest = ", and no other is shown to gain" * (self.count > 1)
            return "keep", f"{keep}: {sure}, {name} {loses}{here}{self._unless}{rest}.", None
        if not self._is_clear(first):
            more, rows = self._more(first)
            reason = "its gain could be luck" if first.ci_low > 0 else "it may gain or lose"
            return "undecided", f"{unsure}: {reason}{here}, and {more}.", rows

        doubts, rows = self._doubts(reach), None
        if self._is_clear(worst) and not doubts:
            holds = f", even {where}" if values.is_worst_case(values.asked) else here
            holds = holds or " if the future is like the log"
            return "switch", f"Switch {move}: {sure} it gains{holds}{self._exception}.", None
        if worst.value is None or worst.ci_high is None or worst.ci_low is None:
            then = f"this run cannot say whether it does at δ = {radius(values.asked)}"
        elif worst.ci_high < 0:
            then = f"it could lose {where}"
        elif doubts:
            then = f"its gain {where} may be unsound; see {doubts}"
        else:
            more, rows = self._more(worst)
            then = f"{where} that is not clear ({more})"
        origin = "target" if values.has_target else "log"
        provisos = [f"the future will be much like the {origin}"] * (reach > 0)
        if values.shift and values.shift.confounding > 1:
            provisos.append("the log misses no strong cause")
        only = " and ".join(provisos)
        return (
            "conditional",
            f"Switch {move} only if {only}: {sure} it gains then, but {then}.",
            rows,
        )

    @property
    def _unless(self) -> str:
        result = self.values.result
        if isinstance(result, Evaluation) and loss_may_be_undone(result, self.least.policy):
            return ", but only if the log misses no strong cause"
        return ""

    @property
    def _exception(self) -> str:
        result = self.values.result
        if not isinstance(result, Evaluation):
            return ""
        losing = [one for one in result.segments if not one.delta and (one.gain_ci_high or 0) < 0]
        named = {one.policy for one in result.losers}
        named |= {one.policy for one in losing if not self.values.is_worst_case(0.0)}
        return ", though some groups lose" * (self.least.policy in named)

    def _more(self, gain: Span) -> tuple[str, int | None]:
        """The rows that would make the gain's sign clear 4 times in 5, were the estimate true.

        The margin m = z σ falls as 1/√n, so n must grow by ((z' + z_power) m / (z |gain|))², where
        z' allows for many policies.
        """
        value = gain.value or 0.0
        margin = abs(((gain.ci_low if value > 0 else gain.ci_high) or 0.0) - value)
        needed = margin * (self._widening ** (value > 0) + _normal(POWER) / self._critical)
        return more_rows(self.values.result, value, needed)
