"""Conditions on a result that decide the exit code."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dropel.schema.base import GateCheck, GateResult, Verdict, overall
from dropel.schema.evaluation import Comparison, Estimate, ValuedResult
from dropel_tasks.errors import SOUNDNESS_CODES, InputError, Notice

_RIVALS_IN_LEARNING = ("logged", "mean-optimal")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_AT = rf"(?:\s+at\s+(?:(?:delta|δ)\s*=?\s*)?(?P<delta>{_NUMBER}))?"
_THRESHOLD = re.compile(rf"(?P<policy>.*?)\s*(?P<side>[<>])\s*(?P<bound>{_NUMBER}){_AT}")
_CONTEST = re.compile(
    rf"(?:(?P<policy>.+?)\s+)?beats\s+(?P<rival>.+?)(?:\s+by\s+(?P<bound>{_NUMBER}))?{_AT}"
)


@dataclass(frozen=True)
class Gate:
    text: str
    policy: str | None  # None: every policy
    delta: float | None  # None: every radius
    bound: float
    above: bool = True
    rival: str | None = None

    @staticmethod
    def parse(text: str) -> Gate:
        found = _CONTEST.fullmatch(text.strip()) or _THRESHOLD.fullmatch(text.strip())
        if found is None:
            raise InputError(
                f"The gate '{text}' cannot be read. Write 'POLICY > VALUE', 'POLICY < VALUE' or "
                "'POLICY beats baseline [by MARGIN]', each with an optional 'at DELTA'."
            )
        parts = found.groupdict()
        return Gate(
            text,
            parts["policy"] or None,
            None if parts["delta"] is None else float(parts["delta"]),
            float(parts["bound"] or 0),
            above=parts.get("side") != "<",
            rival=parts.get("rival"),
        )

    def check_answerable(
        self, policies: Collection[str] | None, radii: Sequence[float] | None, baseline: str | None
    ) -> None:
        """Refuses, before any work, a gate that the run cannot decide. None means unknown."""
        if self.policy is not None and policies is not None and self.policy not in policies:
            problem = f"names the policy '{self.policy}', but the run has {', '.join(policies)}"
        elif radii is not None and self.delta is not None and not any(map(self._at, radii)):
            problem = f"is at δ = {self.delta:g}, which is not in --delta. Add it there"
        elif self.rival is not None and baseline is None:
            problem = "needs a baseline. Name one with --baseline"
        elif self.rival not in (None, "baseline", baseline):
            problem = f"names '{self.rival}', but the baseline is '{baseline}'"
        elif self.rival is not None and self.policy == baseline:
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
                value=row.value if isinstance(row, Estimate) else row.difference,
                ci_low=row.ci_low,
                ci_high=row.ci_high,
                bound=bound,
                status=_status(row.ci_low, row.ci_high, bound, above),
            )
            for row in rows
        ]
        status = overall([check.status for check in checks] or ["undecided"])
        deciding = next((check for check in checks if check.status == status), None)
        message = self._explain(deciding, bound, above, len(checks))
        if doubts := _doubts(result.warnings, rows):
            message += f" A value may be biased, or its interval too narrow: {', '.join(doubts)}."
        if misuse := self.wrong_direction(result):
            doubts.append(misuse.code)
            message += f" The worst case is no {self._side} bound: {misuse.code}."
        return GateResult(
            gate=self.text, status=status, message=message, checks=checks, warnings=doubts
        )

    def wrong_direction(self, result: ValuedResult) -> Notice | None:
        """The worst case bounds a reward from below, and a cost from above, and no other way."""
        sense = result.objective.sense
        is_shifted = any(row.delta > 0 for row in self._rows(result))
        if self.rival is not None or not is_shifted or self.above == (sense == "reward"):
            return None
        sign, other = ("<", "reward") if self.above else (">", "cost")
        message = (
            f"The gate '{self.text}' takes the worst case of a {sense} for "
            f"{'a' if self.above else 'an'} {self._side} bound, which it is not: the {sense} may "
            f"be far {'lower' if self.above else 'higher'}, and a larger δ only makes the gate "
            f"easier to pass. Write {sign}, or gate at δ = 0; or, if the column is a {other}, name "
            f"it with --{other}."
        )
        return Notice("gate_direction", message, self.policy)

    @property
    def _side(self) -> str:
        return "lower" if self.above else "upper"

    def _rows(self, result: ValuedResult) -> list[Estimate | Comparison]:
        rows: Sequence[Estimate | Comparison] = result.estimates
        if self.rival is not None:
            rows = [row for row in result.comparisons if self.rival in ("baseline", row.baseline)]
        return [row for row in rows if self.policy in (None, row.policy) and self._at(row.delta)]

    def _at(self, radius: float) -> bool:
        return self.delta is None or math.isclose(radius, self.delta, rel_tol=1e-9)

    def _explain(self, check: GateCheck | None, bound: float, above: bool, count: int) -> str:
        if check is None:
            return "The result holds no estimate that this gate applies to."
        what = "value" if self.rival is None else "difference from the baseline"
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
    gates = [Gate.parse(text) for text in getattr(settings, "gates", [])]
    if not gates:
        return []
    if kind not in ("evaluate", "learn"):
        raise InputError(f"Gates judge the estimates of evaluate and learn; {kind} has none.")
    if kind == "learn":
        return [_of_learning(gate, settings.delta) for gate in gates]
    radii = None if settings.delta_from is not None else settings.delta or []
    for gate in gates:
        gate.check_answerable(list(settings.policies) or None, radii, settings.baseline)
    return gates


def _of_learning(gate: Gate, radius: float | None) -> Gate:
    rival = "logged" if gate.rival == "baseline" else gate.rival
    gate = replace(gate, policy=gate.policy or "learned", rival=rival)
    radii = None if radius is None else [0.0, radius]
    if rival is None:
        gate.check_answerable(["learned", *_RIVALS_IN_LEARNING], radii, None)
    else:
        gate.check_answerable(
            ["learned"], radii, rival if rival in _RIVALS_IN_LEARNING else "logged"
        )
    return gate


def _doubts(warnings: list[Notice], rows: list[Estimate | Comparison]) -> list[str]:
    """The codes of the warnings about soundness, of the whole run or of the policies in `rows`."""
    concerned = {None, *(row.policy for row in rows)}
    concerned |= {row.baseline for row in rows if isinstance(row, Comparison)}
    return sorted({one.code for one in warnings if one.policy in concerned} & SOUNDNESS_CODES)


def _status(low: float | None, high: float | None, bound: float, above: bool) -> Verdict:
    if low is None or high is None:
        return "undecided"
    if not above:
        low, high, bound = -high, -low, -bound
    return "pass" if low > bound else "fail" if high <= bound else "undecided"
