"""The models of result.json. Jobs build them, and all that shows or judges a result reads them.

To add a list to a result, write a `Record` for its entries and give the result a field with a
default. Then refresh docs/result.schema.json, as docs/code-map.md says.
"""

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any

from pydantic import Field, TypeAdapter

from dropel.schema.application import Application
from dropel.schema.base import JobResult
from dropel.schema.calibration import Calibration
from dropel.schema.check import Check
from dropel.schema.evaluation import Evaluation
from dropel.schema.history import History
from dropel.schema.learning import Learning
from dropel.schema.simulation import Simulation

AnyResult = Evaluation | Learning | Calibration | Check | Application | Simulation | History


def read_result(document: Mapping[str, Any] | JobResult) -> JobResult:
    """The model of the document's `kind`. A model is returned as it is."""
    return document if isinstance(document, JobResult) else _adapter().validate_python(document)


def json_schema() -> dict[str, Any]:
    schema = _adapter().json_schema()
    for reference in schema.pop("discriminator")["mapping"].values():
        model = schema["$defs"][reference.rpartition("/")[2]]
        model["required"] = ["format_version", "kind", *model["required"], "warnings", "settings"]
    for model in schema["$defs"].values():
        for field in model["properties"].values():
            field.pop("title", None)
            field.pop("default", None)  # it marks a key that may be absent, and is no value
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, "title": "A result of dropel: result.json", **schema}


@cache
def _adapter() -> TypeAdapter[JobResult]:
    return TypeAdapter(Annotated[AnyResult, Field(discriminator="kind")])
