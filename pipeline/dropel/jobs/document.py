"""What every result says about the log that it came from."""

from typing import Any

from dropel.inputs import Log
from dropel.settings.estimation import EstimationSettings


def describe_log(log: Log, settings: EstimationSettings) -> dict[str, Any]:
    schema = log.schema
    return {
        "rows": schema.rows,
        "actions": list(schema.counts),
        "objective": {
            "column": schema.reward_name,
            "sense": "cost" if schema.is_cost else "reward",
        },
        "confidence": settings.confidence,
        "input": log.description,
    }
