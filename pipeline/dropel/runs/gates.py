"""Conditions on a result that decide the exit code."""

from __future__ import annotations

import math
import re
import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dropel.schema.base import GateCheck, GateResult, Verdict, overall
from dropel.schema.evaluation import Comparison, Estimate, Evaluation, ValuedResult
from dropel.schema.gains import Gain
from dropel.schema.learning import Learning
from dropel.verdict import is_worst_case
from dropel_tasks.errors import SOUNDNESS_CODES, InputError, Notice

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_AT = rf"(?:\s+at\s+(?:(?:delta|δ)\s*=?\s*)?(?P<delta>{_NUMBER}))?"
_THRESHOLD = re.compile(rf"(?P<policy>.*?)\s*(?P<side>[<>])\s*(?P<bound>{_NUMBER}){_AT}")
_CONTEST = re.compile(
    rf"(?:(?P<policy>.+?)\s+)?beats\s+(?P<rival>.+?)(?:\s+by\s+(?P<bound>{_NUMBER}))?{_AT}"
)
_GAINS = re.compile(r"(?:(?P<policy>.+?)\s+)?gains")

_Row = Estimate | Comparison | Gain


@dataclass(frozen=True)
class Gate:
    text: str
    policy: str | None  # None: every policy
    delta: float | None  # None: every radius
    bound: float
    above: bool = True
    rival: str | None = None
    of_gain: bool = False

    @staticmethod
    def parse(text: str, policies: Collection[str] = ()) -> Gate:
        """If one of the `policies` is named "new gains", those words mean its value."""
        found = _CONTEST.fullmatch(text.strip()) or _THRESHOLD.fullmatch(text.strip())
        if found is None:
            raise InputError(
                f"The gate '{text}' cannot be read. Write 'POLICY > VALUE', 'POLICY < VALUE', "
                "'POLICY gains > VALUE' or 'POLICY beats baseline [by MARGIN]', each with an "
                "optional 'at DELTA'."
            )
        parts = found.groupdict()
        subject = parts["policy"] or ""
        gains = _GAINS.fullmatch(subject) if "side" in parts and subject not in policies else None
        return Gate(
            text,
            gains["policy"] if gains else subject or None,
            None if parts["delta"] is None else float(parts["delta"]),
            float(parts["bound"] or 0),
            above=parts.get("side") != "<",
            rival=parts.get("rival"),
            of_gain=gains is not None,
        )

    def check_answerable(
        self, policies: Collection[str] | None, radii: Sequence[float] | None, baseline: str | None
    ) -> None:
        """Refuses, before any work, a gate that the run cannot decide. None means unknown."""
        is_relative = self.rival is not None or self.of_gain
        if self.policy is not None and policies is not None and self.policy not in policies:
            problem = f"names the policy '{self.policy}', but the run has {', '.join(policies)}"
        elif radii is not None and self.delta is not None and not any(map(self._at, radii)):
            problem = f"is at δ = {self.delta:g}, which is not in --delta. Add it there"
        elif is_relative and baseline is None:
            problem = "needs a baseline. Name one with --baseline"
        elif self.rival not in (None, "baseline", baseline):
            problem = f"names '{self.rival}', but the baseline is '{baseline}'"
        elif (is_relative and self.policy == baseline) or (
            self.of_gain and policies is not None and len(policies) == 1
        ):
            problem = "compares the baseline with itself"
        else:
            return
        raise InputError(f"The gate '{self.text}' {problem}.")

    def judge(self, result: ValuedResult) -> GateResult:
        """Passes if every interval is on the right side, and fails if one is on the wrong side."""
        rows = self._rows(result)
        above, bound = self.above, self.bound
        if self.rival is not None and result.is_cost:
            above, bound = False, 0.0 - bound
        checks = [
            GateCheck(
                policy=row.policy,
                delta=row.delta,
                value=_figure(row),
                ci_low=row.ci_low,
                ci_high=row.ci_high,
                bound=bound,
                status=_status(row.ci_low, row.ci_high, bound, above),
            )
            for row in rows
        ]
        status = overall([check.status for check in checks] or ["undecided"])
        deciding = next((check for check in checks if check.status == status), None)
        message = self._explain(deciding, bound, above, len(checks), result)
        if doubts := _doubts(result.warnings, rows):
            message += f" A value may be biased, or its interval too narrow: {', '.join(doubts)}."
        if misuse := self.wrong_direction(result):
            doubts.append(misuse.code)
            message += f" The worst case is no {self._side} bound: {misuse.code}."
        return GateResult(
            gate=self.text, status=status, message=message, checks=checks, warnings=doubts
        )

    def wrong_direction(self, result: ValuedResult) -> Notice | None:
        """The worst case bounds a reward or a gain from below, and a cost from above, only."""
        sense = result.objective.sense
        is_bound = any(is_worst_case(result, row.delta) for row in self._rows(result))
        is_lower = self.of_gain or sense == "reward"
        if self.rival is not None or not is_bound or self.above == is_lower:
            return None
        plain = "gate at δ = 0"
        if is_worst_case(result, 0.0):
            plain += " in a run without --confounding and --reward-delta"
        if self.of_gain:
            message = (
                f"The gate '{self.text}' takes the worst case of a gain for an upper bound, which "
                "it is not: the gain may be far higher, and a larger δ only makes the gate easier "
                f"to pass. A positive gain is better, with a cost too. Write >, or {plain}."
            )
            return Notice("gate_direction", message, self.policy)
        sign, other = ("<", "reward") if self.above else (">", "cost")
        message = (
            f"The gate '{self.text}' takes the worst case of a {sense} for "
            f"{'a' if self.above else 'an'} {self._side} bound, which it is not: the {sense} may "
            f"be far {'lower' if self.above else 'higher'}, and a larger δ only makes the gate "
            f"easier to pass. Write {sign}, or {plain}; or, if the column is a {other}, name "
            f"it with --{other}."
        )
        return Notice("gate_direction", message, self.policy)

    @property
    def _side(self) -> str:
        return "lower" if self.above else "upper"

    def _rows(self, result: ValuedResult) -> list[_Row]:
        rows: Sequence[_Row] = result.estimates
        if self.of_gain:
            rows = result.gains if isinstance(result, Evaluation | Learning) else []
        elif self.rival is not None:
            named = [row for row in result.comparisons if row.baseline == self.rival]
            rows = named or result.comparisons * (self.rival == "baseline")
        return [row for row in rows if self.policy in (None, row.policy) and self._at(row.delta)]

    def _at(self, radius: float) -> bool:
        return self.delta is None or math.isclose(radius, self.delta, rel_tol=1e-9)

    def _quantity(self, result: ValuedResult, delta: float) -> str:
        is_worst = is_worst_case(result, delta)
        if self.of_gain:
            return "worst-case gain" if is_worst else "gain"
        if self.rival is None:
            return "value"
        edge = "ceiling" if result.is_cost else "floor"
        return f"difference from the baseline's {edge if is_worst else 'mean'}"

    def _explain(
        self, check: GateCheck | None, bound: float, above: bool, count: int, result: ValuedResult
    ) -> str:
        if check is None:
            return "The result holds no estimate that this gate applies to."
        what = self._quantity(result, check.delta)
        subject = f"At δ = {check.delta:g}, the {what} for '{check.policy}'"
        if check.ci_low is None or check.ci_high is None:
            return f"{subject} has no interval; the warnings say why."
        side = "above" if above else "below"
        verdict = {"pass": side, "fail": f"not {side}", "undecided": "on both sides of"}[
            check.status
        ]
        rest = " The other checks pass too." if count > 1 and check.status == "pass" else ""
        interval = f"{check.ci_low:.6g} to {check.ci_high:.6g}"
        return f"{subject} has the interval {interval}: {verdict} {bound:g}.{rest}"


def gates_of(kind: str, settings: Any) -> list[Gate]:
    names = getattr(settings, "policies", ())
    gates = [Gate.parse(text, names) for text in getattr(settings, "gates", [])]
    if not gates:
        return []
    if kind not in ("evaluate", "learn"):
        raise InputError(f"Gates judge the estimates of evaluate and learn; {kind} has none.")
    if kind == "learn":
        return [_of_learning(gate, settings) for gate in gates]
    radii = None if settings.delta_from is not None else settings.delta or []
    for gate in gates:
        gate.check_answerable(list(settings.policies) or None, radii, settings.baseline)
        if gate.of_gain and not settings.has_shifted_gains:
            _check_unshifted(gate, settings)
    return gates


def _check_unshifted(gate: Gate, settings: Any) -> None:
    """Refuses a gate that reaches beyond δ = 0, where these settings give no gain."""
    if gate.delta is not None:
        is_shifted = gate.delta > 0
    else:
        is_shifted = settings.delta_from is not None or set(settings.delta or ()) != {0}
    if not is_shifted:
        return
    if settings.has_models:
        problem = f"--shift joint gives only under KL, and the divergence is {settings.ball.name}"
        remedy = "--divergence kl, or --shift contexts"
    else:
        problem = f"needs doubly robust scores, and {settings.estimator} has none"
        remedy = "--estimator ldr" + " --divergence kl" * (settings.ball.name != "kl")
    plain = f"{gate.policy or ''} gains {'>' if gate.above else '<'} {gate.bound:g} at 0".lstrip()
    radii = "" if 0 in (settings.delta or ()) else ", with 0 in --delta"
    raise InputError(
        f"The gate '{gate.text}' asks for a gain under a shift, which {problem}. Use {remedy}; "
        f"or gate the gain with no shift: --gate {shlex.quote(plain)}{radii}."
    )


def _of_learning(gate: Gate, settings: Any) -> Gate:
    if gate.of_gain and settings.baseline is None:
        raise InputError(
            f"The gate '{gate.text}' needs a baseline. Name one with --baseline; or write "
            "'beats baseline', to compare with the logging policy."
        )
    given = settings.baseline
    is_logger = given is None or (isinstance(given, str) and given.strip().lower() == "logged")
    baseline = "logged" if is_logger else "baseline"
    rivals = list(dict.fromkeys([baseline, "logged", "mean-optimal"]))
    rival = baseline if gate.rival == "baseline" else gate.rival
    gate = replace(gate, policy=gate.policy or "learned", rival=rival)
    radii = None if settings.delta is None else [0.0, settings.delta]
    if gate.of_gain:
        gate.check_answerable(["learned", baseline], radii, baseline)
    elif rival is None:
        gate.check_answerable(["learned", *rivals], radii, None)
    else:
        gate.check_answerable(["learned"], radii, rival if rival in rivals else baseline)
    return gate


def _figure(row: _Row) -> float | None:
    if isinstance(row, Gain):
        return row.gain
    return row.value if isinstance(row, Estimate) else row.difference


def _doubts(warnings: list[Notice], rows: list[_Row]) -> list[str]:
    """The codes of the warnings about soundness, of the whole run or of the policies in `rows`."""
    concerned = {None, *(row.policy for row in rows)}
    concerned |= {row.baseline for row in rows if isinstance(row, Comparison | Gain)}
    return sorted({one.code for one in warnings if one.policy in concerned} & SOUNDNESS_CODES)


def _status(low: float | None, high: float | None, bound: float, above: bool) -> Verdict:
    if low is None or high is None:
        return "undecided"
    if not above:
        low, high, bound = -high, -low, -bound
    return "pass" if low > bound else "fail" if high <= bound else "undecided"
