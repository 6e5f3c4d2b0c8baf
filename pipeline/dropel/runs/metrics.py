"""A result in Prometheus's text format, for node_exporter's textfile collector."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

from dropel.atomic import write_whole
from dropel.runs.gates import EXIT_CODES

FORMAT_VERSION = 1
_ESTIMATES = {
    "value": "The worst-case value.",
    "ci_low": "The lower end of the value's interval.",
    "ci_high": "The upper end of the value's interval.",
}
_COMPARISONS = {
    "difference": "The worst-case value minus the baseline's.",
    "ci_low": "The lower end of the difference's interval.",
    "ci_high": "The upper end of the difference's interval.",
}


def write_metrics(path: Path, document: dict[str, Any], seconds: float) -> None:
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
        gauges[metric].labels(name=path.stem, **labels).set(value)

    put("format_version", "The version of these metrics.", FORMAT_VERSION)
    put("last_run_timestamp_seconds", "When the last run gave a result.", time.time())
    put("run_duration_seconds", "How long that run took.", seconds)
    put("rows", "The rows that were used.", document.get("rows"))
    put("warnings", "How many warnings the result has.", len(document.get("warnings", [])))
    put("suggested_delta", "The radius that calibration suggests.", document.get("suggested_delta"))
    for row in document.get("estimates", []):
        for key, meaning in _ESTIMATES.items():
            metric = "value" if key == "value" else f"value_{key}"
            put(metric, meaning, row[key], policy=row["policy"], delta=row["delta"])
    for row in document.get("comparisons", []):
        about = {key: row[key] for key in ("policy", "baseline", "delta")}
        for key, meaning in _COMPARISONS.items():
            put(key if key == "difference" else f"difference_{key}", meaning, row[key], **about)
    for gate in document.get("gates", []):
        for status in EXIT_CODES:
            is_it = gate["status"] == status
            put("gate", "1 for the gate's status.", is_it, gate=gate["gate"], status=status)
        doubts = len(gate.get("warnings", []))
        put("gate_warnings", "How many kinds of warning bear on it.", doubts, gate=gate["gate"])
    write_whole(path, generate_latest(registry))
