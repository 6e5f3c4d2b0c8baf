"""A result in Prometheus's text format, for node_exporter's textfile collector."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any, get_args

from dropel.schema.base import Interval, JobResult, Verdict
from dropel.schema.calibration import Calibration
from dropel.schema.evaluation import Evaluation, ValuedResult
from dropel.schema.learning import Learning
from dropel_tasks.stores.locations import Location

FORMAT_VERSION = 1


def write_metrics(path: Location, result: JobResult, seconds: float) -> None:
    """Every series has the file's stem as its `name`, so that jobs can share a collector."""
    from prometheus_client import CollectorRegistry, Gauge, generate_latest

    registry = CollectorRegistry()
    gauges: dict[str, Gauge] = {}

    def put(metric: str, meaning: str, value: float | None, **labels: Any) -> None:
        if value is None:
            return
        if metric not in gauges:
            names = ["name", *labels]
            gauges[metric] = Gauge(f"dropel_{metric}", meaning, names, registry=registry)
        gauges[metric].labels(name=Path(path.base_name).stem, **labels).set(value)

    def put_interval(
        metric: str, meaning: str, value: float | None, ends: Interval, **labels: Any
    ) -> None:
        put(metric, meaning, value, **labels)
        put(f"{metric}_ci_low", f"The lower end of the {metric}'s interval.", ends.ci_low, **labels)
        put(
            f"{metric}_ci_high",
            f"The upper end of the {metric}'s interval.",
            ends.ci_high,
            **labels,
        )

    put("format_version", "The version of these metrics.", FORMAT_VERSION)
    put("last_run_timestamp_seconds", "When the last run gave a result.", time.time())
    put("run_duration_seconds", "How long that run took.", seconds)
    put("rows", "The rows that were used.", getattr(result, "rows", None))
    put("warnings", "How many warnings the result has.", len(result.warnings))
    if isinstance(result, Calibration):
        put("suggested_delta", "The radius that calibration suggests.", result.suggested_delta)
    if isinstance(result, ValuedResult):
        for one in result.estimates:
            about = {"policy": one.policy, "delta": one.delta}
            put_interval("value", "The worst-case value.", one.value, one, **about)
        for pair in result.comparisons:
            about = {"policy": pair.policy, "baseline": pair.baseline, "delta": pair.delta}
            meaning = "The worst-case value minus the baseline's."
            put_interval("difference", meaning, pair.difference, pair, **about)
    if isinstance(result, Evaluation | Learning):
        for gain in result.gains:
            about = {"policy": gain.policy, "baseline": gain.baseline, "delta": gain.delta}
            put_interval("gain", "The worst-case gain over the baseline.", gain.gain, gain, **about)
    if isinstance(result, Evaluation):
        for end in result.gain_breakdowns:
            about = {"policy": end.policy, "baseline": end.baseline}
            meaning = "The radius at which the worst-case gain reaches 0."
            put_interval("gain_breakdown", meaning, end.delta, end, **about)
    for gate in result.gates:
        for status in get_args(Verdict):
            is_it = gate.status == status
            put("gate", "1 for the gate's status.", is_it, gate=gate.gate, status=status)
        doubts = len(gate.warnings)
        put("gate_warnings", "How many kinds of warning bear on it.", doubts, gate=gate.gate)
    path.write(generate_latest(registry))
