"""What all settings share: strict keys, plain errors, and a form that is safe to publish."""

from __future__ import annotations

import datetime
import math
import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from dropel.support.redaction import redact, redact_all
from dropel_tasks.data.names import did_you_mean
from dropel_tasks.errors import InputError

T = TypeVar("T")
_LONGEST_LIST = 10_000
_ITEM = re.compile(r"""\s*(["'`])((?:(?!\1)[^,])*,(?:(?!\1).)*)\1\s*(?:,|$)|([^,]+),?""")


def as_list(value: Any) -> Any:
    """Reads "a,b" as two items, "" as none, and a lone value as one. Quotes protect a comma."""
    if isinstance(value, str):
        items = ((quoted or bare).strip() for _, quoted, bare in _ITEM.findall(value))
        return list(filter(None, items))
    if isinstance(value, set | frozenset):  # whose own order differs from one process to the next
        return sorted(value, key=str)
    if hasattr(value, "tolist"):
        value = value.tolist()
    return [value] if isinstance(value, int | float | os.PathLike) else value


CommaList = Annotated[list[T], BeforeValidator(as_list)]
"""A list field, as in `delta: CommaList[float]`, that also takes "a,b" or a lone value."""


class Settings(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True
    )

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Validates the given values, and reports every fault in one InputError."""
        try:
            return cls.model_validate(dict(given))
        except ValidationError as error:
            faults: dict[Any, str] = {}
            for fault in error.errors():  # a union reports one fault for each of its members
                faults.setdefault(fault["loc"][:1], cls._explain(fault))
            raise InputError(redact("\n".join(faults.values()))) from None

    def describe(self) -> dict[str, Any]:
        """The settings as JSON, with objects named by their type and no credentials."""
        return redact_all({name: plain(value) for name, value in self})

    @classmethod
    def _explain(cls, fault: Mapping[str, Any]) -> str:
        name = str(fault["loc"][0]) if fault["loc"] else ""
        if fault["type"] == "extra_forbidden" and len(fault["loc"]) == 1:
            if name in ("json", "quiet"):
                return (
                    f"--{name} is for the command line only. The Python functions print nothing, "
                    "and their result's to_dict() is the JSON."
                )
            known = ", ".join(sorted(cls.model_fields))
            hint = did_you_mean(name, [*cls.model_fields]) or f" The settings are: {known}."
            return f"There is no setting '{name}'.{hint}"
        if fault["type"] == "missing" and len(fault["loc"]) == 1:
            field = cls.model_fields.get(name)
            meaning = field.description if field else None
            return f"The setting '{name}' is required. {meaning or ''}".strip()
        if fault["type"] == "value_error":
            cause = fault["ctx"]["error"]
            return str(cause) if isinstance(cause, InputError) or not name else f"{name}: {cause}"
        found = repr(plain(fault["input"]))[:80]
        problem = fault["msg"].removeprefix("Input ")
        return f"The setting '{name}' is {found}: {problem[0].lower()}{problem[1:]}."


def plain(value: Any, opaque: list[Any] | None = None) -> Any:
    """The value as JSON. Objects that JSON cannot hold are named, and added to `opaque`."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return str(value)
    if isinstance(value, Settings):
        return plain(dict(value), opaque)
    if isinstance(value, Mapping):
        return {str(key): plain(item, opaque) for key, item in value.items()}
    if isinstance(value, list | tuple) and len(value) <= _LONGEST_LIST:
        return [plain(item, opaque) for item in value]
    if getattr(value, "shape", None) == ():
        return plain(value.item(), opaque)
    if opaque is not None:
        opaque.append(value)
    return f"<{getattr(value, '__name__', type(value).__name__)}>"
