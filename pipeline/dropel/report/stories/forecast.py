"""The forecasts of `calibrate`: what to do in the next environment, and how sure that is."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

from dropel.report.blocks import Band, Block, Mark, Row, Section, Table
from dropel.report.more_rows import more_rows
from dropel.report.text import interval, number, radius
from dropel.report.values import level_words
from dropel.schema.calibration import Calibration, EnvironmentEstimate, Forecast
from dropel.verdict import POWER
from dropel_tasks.errors import SOUNDNESS_CODES
from dropel_tasks.wording import capital, percent, prose_list, quoted

_DOUBTS = (SOUNDNESS_CODES - {"lower_bound"}) | {"forecast_missed"}
_MOST_PLOTS = 8
_MOST_PRINTED = 10
_normal = NormalDist().inv_cdf


@dataclass(frozen=True)
class Forecasts:
    result: Calibration

    @cached_property
    def lead(self) -> Forecast:
        """The gain with the best bound; with no baseline, the value with the best."""
        every = self.result.forecasts

        def rank(one: Forecast) -> tuple[bool, bool, bool, float]:
            """A clear loss never speaks for a policy that may yet gain."""
            is_open = one.baseline is None or (one.best or 0.0) >= 0
            bound = (one.bound or 0.0) * (-1 if self._is_cost(one) else 1)
            return one.status == "ok", one.status != "same", is_open, bound

        return max([one for one in every if one.baseline is not None] or every, key=rank)

    @cached_property
    def decision(self) -> tuple[str, str]:
        """The verdict, and the sentence that gives it."""
        lead, where = self.lead, self._where
        name, column = quoted(lead.policy), self.result.objective.column
        if lead.status == "same":
            return (
                "keep",
                f"Don't switch: {name} is the same policy as {quoted(lead.baseline or '')}.",
            )
        if lead.bound is None or lead.best is None:
            reason = "the log cannot speak for it; see the warnings"
            if lead.status == "too_few":
                reason = f"too few {self._nouns} ({lead.used}) show how much the next may differ"
            return "undecided", f"Not enough evidence to say what {name} will do {where}: {reason}."
        expected, level = self._number(lead, lead.expected), percent(lead.level)
        rivals = sum(
            (one.baseline, one.status) == (lead.baseline, "ok") for one in self.result.forecasts
        )
        name += f" (the best of {rivals})" * (rivals > 1)
        if lead.baseline is None:
            limit = "at most" if self.result.is_cost else "at least"
            return "", (
                f"{capital(where)}, expect a mean {column} of about {expected} from {name}, and "
                f"{limit} {self._number(lead, lead.bound)} with {level} confidence{self._doubt}. "
                "To see whether to switch there, name the policy in use with --baseline."
            )
        change = f"from {quoted(lead.baseline)} to {name} {where}"
        bound, hope = (self._size(lead, one) for one in (lead.bound, lead.best))
        verb = "saving" if self.result.is_cost else "gain"
        outcome = verb if (lead.expected or 0.0) >= 0 else "loss"
        expect = f"expect a {outcome} of about {self._size(lead, lead.expected)} in mean {column}"
        if lead.best < 0 and not self._doubt:
            loss = f"and of at least {hope} with {level} confidence"
            return "keep", f"Don't switch {change}: {expect}, {loss}."
        if lead.bound > 0:
            gain = f"{expect}, and of at least {bound} with {level} confidence"
            # The luckiest of many policies should be no likelier to pass than one alone.
            is_luck = (lead.chance or 1.0) < 1 - (1 - lead.level) / rivals
            if not (self._doubt or is_luck):
                return "switch", f"Switch {change}: {gain}."
            doubt = self._doubt or ", but the best of several may owe some of that to luck"
            return "conditional", f"Run a trial before you switch {change}: {gain}{doubt}."
        odds = (
            ""
            if lead.chance is None
            else f"the chance that it does better is {_chance(lead)}, and "
        )
        return "undecided", (
            f"Not enough evidence to switch {change}: {expect}; {odds}with {level} confidence it "
            f"loses at most {bound}{self._doubt}."
        )

    def answer(self) -> list[str]:
        lead, sentences = self.lead, [self.decision[1]]
        if lead.status != "ok":
            return sentences
        noun = self._noun
        others = "the earlier ones" if self.result.period else "the others"
        sentences.append(
            f"In the backtest, {lead.held:,} of {lead.environments:,} {self._nouns} kept the bound "
            f"that {others} gave them, where about {lead.level * lead.environments:,.0f} should."
        )
        remains = " once their contexts are allowed for" * bool(self.result.target_rows)
        if not lead.shift_detected:
            sentences.append(
                f"No shift was detected{remains}: the {self._quantity(lead)} varies no more than "
                f"noise would make it. The bound allows for a shift too small to see.{self._more}"
            )
        elif self._is_open:
            sentences.append(
                f"The gain really differs from one {noun} to another{remains}, so a trial "
                f"{'then' if self.result.period else 'there'} would tell more than more old rows."
            )
        return [*sentences, *filter(None, [self._radii()])]

    def brief(self) -> list[Table]:
        """A terminal has room for the worst environments, or the latest."""
        return [self._plot(self.lead, most=_MOST_PRINTED), self._summary()]

    def sections(self) -> list[Section]:
        rest = [one for one in self.result.forecasts if one is not self.lead][:_MOST_PLOTS]
        blocks: list[Block] = [self._plot(self.lead), self._summary()]
        blocks += [self._plot(one, folded=True) for one in rest]
        return [Section("Forecast", blocks, "forecast")]

    def _radii(self) -> str:
        lead, suggested = self.lead, self.result.suggested_delta
        if lead.delta is None:
            return ""
        bound = f"The {percent(lead.level)} bound, {self._number(lead, lead.bound)},"
        sentence = f"{bound} is the worst case at δ = {radius(lead.delta, 2)}"
        if not lead.delta:
            sentence = f"{bound} is no worse than the pooled {self._quantity(lead)}, so δ = 0"
        sentence += " (--delta-rule forecast)."
        if suggested is None or lead.suggested_bound is None:
            return sentence
        return (
            f"{sentence} The suggested δ = {radius(suggested)}, which covers past shifts in any "
            f"direction, gives {self._number(lead, lead.suggested_bound)}."
        )

    def _summary(self) -> Table:
        rows = [
            Row(
                [
                    one.policy,
                    "" if one.baseline is None else one.baseline,
                    *(self._number(one, x) for x in (one.pooled, one.expected, one.bound)),
                    radius(one.delta, 2),
                    f"{one.held:,} of {one.environments:,}" * bool(one.environments),
                    "" if one.margin is None else self._number(one, one.margin, ""),
                ]
            )
            for one in self.result.forecasts
        ]
        bound = f"{percent(self.lead.level)} bound"
        return Table(
            f"Mean {self.result.objective.column} {self._where}",
            ["Policy", "Gain over", "Pooled", "Expected", bound, "δ", "Held", "To spare"],
            rows,
            words=(0, 1),
            note="Pooled weighs every row alike; a forecast is of one more "
            f"{self._noun}, large or small. To spare: the median margin in the backtest, "
            "which includes room for each one's own noise.",
        )

    def _plot(self, forecast: Forecast, folded: bool = False, most: int | None = None) -> Table:
        result, subject = self.result, (forecast.policy, forecast.baseline)
        own = [one for one in result.environment_estimates if (one.policy, one.baseline) == subject]
        if not result.period:
            own.sort(key=lambda one: one.value or 0.0, reverse=self._is_cost(forecast))
        title = f"{capital(self._quantity(forecast))} of {quoted(forecast.policy)}"
        if forecast.baseline is not None:
            title += f" over {quoted(forecast.baseline)}"
        title += f", by {self._noun}"
        if most is not None and len(own) > most:
            own = own[-most:] if result.period else own[:most]
            title += f": the {most} {'latest' if result.period else 'worst'}"
        elif own and len(own) < forecast.used:
            title += f": the {len(own):,} {'latest' if result.period else 'largest'}"
        band = None
        if forecast.bound is not None and forecast.best is not None:
            name = f"forecast, with {percent(1 - forecast.level)} beyond each end"
            band = Band(name, *sorted([forecast.bound, forecast.best]))
        is_gain = forecast.baseline is not None
        return Table(
            title,
            [
                result.by or "",
                "Rows",
                "Gain" if is_gain else "Value",
                level_words(result),
                "Backtest",
            ],
            [_row(one) for one in own],
            words=(0, 4),
            note="The forecast is of the true figure. An estimate from few rows strays further, "
            "and its backtest allows for that."
            + " The forecast is for the target's contexts."
            * bool(result.target_rows),
            key=[
                ("dot", "estimate"),
                ("stressed", "missed its bound"),
                ("reference", "no gain" if is_gain else "pooled"),
            ],
            reference=0.0 if is_gain else forecast.pooled,
            folded=folded,
            band=band,
        )

    def _number(self, forecast: Forecast, value: float | None, sign: str | None = None) -> str:
        ends = [one for one in (forecast.bound, forecast.best) if one is not None]
        sign = "+" * (forecast.baseline is not None) if sign is None else sign
        return number(value, (max(ends) - min(ends)) / 2.5 if ends else None, sign)

    def _size(self, forecast: Forecast, value: float | None) -> str:
        return self._number(forecast, abs(value or 0.0), "")

    def _is_cost(self, forecast: Forecast) -> bool:
        return self.result.is_cost and forecast.baseline is None

    def _quantity(self, forecast: Forecast) -> str:
        return f"mean {self.result.objective.column}" if forecast.baseline is None else "gain"

    @property
    def _is_open(self) -> bool:
        return self.decision[0] == "undecided"

    @property
    def _more(self) -> str:
        """Where nothing really differs, the whole distance to the bound is noise."""
        lead = self.lead
        if not self._is_open or self._doubt or lead.expected is None or lead.bound is None:
            return ""
        errors = 1 + _normal(POWER) / max(_normal(lead.level), 1e-9)
        words, _ = more_rows(self.result, lead.expected, errors * (lead.expected - lead.bound))
        return f" If there is none, {words}."

    @property
    def _doubt(self) -> str:
        concerned = (None, self.lead.policy, self.lead.baseline)
        codes = {one.code for one in self.result.warnings if one.policy in concerned} & _DOUBTS
        return f", but that may be unsound (see {prose_list(sorted(codes), 3)})" * bool(codes)

    @property
    def _noun(self) -> str:
        period = self.result.forecast_period or self.result.period
        return self.result.by or "" if period is None else "period" if period == "each" else period

    @property
    def _nouns(self) -> str:
        """A column's name has no sure plural."""
        return f"{self._noun}s" if self.result.period else "environments"

    @property
    def _where(self) -> str:
        if self.result.target_rows:
            return "in the target" + f" in the next {self._noun}" * bool(self.result.period)
        return f"in {'the next' if self.result.period else 'a new'} {self._noun}"


def _chance(forecast: Forecast) -> str:
    return f"{min(max(forecast.chance or 0.0, 0.01), 0.99):.0%}"


def _row(entry: EnvironmentEstimate) -> Row:
    sign = "+" * (entry.baseline is not None)
    cells = [entry.environment, f"{entry.rows:,}", number(entry.value, entry.std_error, sign)]
    cells += [interval(entry, sign), {True: "held", False: "missed", None: ""}[entry.held]]
    return Row(cells, [Mark("dot", entry.value, entry.ci_low, entry.ci_high, entry.held is False)])
