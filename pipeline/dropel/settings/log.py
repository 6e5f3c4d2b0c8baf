"""Which rows and columns of a log to read, how its files are spelled, and the policy specs."""

from __future__ import annotations

import codecs
import datetime
import os
import re
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dropel.settings.base import Settings, as_list
from dropel.support.redaction import redact
from dropel_tasks.data.names import did_you_mean
from dropel_tasks.errors import InputError

SPECS = (
    "always:LABEL",
    "uniform",
    "logged",
    "action:COL",
    "probs:PREFIX",
    "scores:COL",
    "file:POLICY",
    "python:module:function",
)
_KINDS = {spec.partition(":")[0]: ":" in spec for spec in SPECS}
_WINDOW = re.compile(r"([1-9]\d{0,5})\s*(?:(h)(?:ours?)?|(d)(?:ays?)?|(w)(?:eeks?)?)", re.I)
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


def split_spec(spec: str) -> tuple[str, str]:
    """A policy spec's kind, and what follows the colon."""
    kind, _, rest = (part.strip() for part in spec.partition(":"))
    kind = kind.lower()
    if _KINDS.get(kind) != bool(rest) or (kind == "python" and ":" not in rest):
        hint = "" if kind in _KINDS else did_you_mean(kind, [*_KINDS])
        raise InputError(f"'{spec[:80]}' is not a policy.{hint} Write one of: {', '.join(SPECS)}.")
    return kind, rest


def _named(policy: Any, place: int) -> tuple[str, Any]:
    if not isinstance(policy, str):
        name = getattr(policy, "__name__", "")
        return name if name.isidentifier() else f"policy{place or ''}", policy
    name, equals, spec = policy.partition("=")
    if equals and not (":" in name and name.partition(":")[0].strip().lower() in _KINDS):
        return name.strip(), spec.strip()
    return redact(policy.strip()), policy.strip()


def as_policies(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        pairs = [(str(name), policy) for name, policy in given.items()]
    elif isinstance(given, list | tuple):
        pairs = []
        for place, each in enumerate(given, 1):
            if isinstance(each, Real | list):
                raise InputError("A list holds several policies. Give an array as {name: array}.")
            is_entry = isinstance(each, Mapping)
            pairs += as_policies(each).items() if is_entry else [_named(each, place)]
    else:
        pairs = [_named(given, 0)]
    policies: dict[str, Any] = {}
    for name, policy in pairs:
        if not name.strip() or name in policies:
            found = f"Two policies are named '{name}'" if name.strip() else "A policy has no name"
            raise InputError(f"{found}. Give each its own, as in new=always:b.")
        if isinstance(policy, os.PathLike):  # one spelling, which a job file can repeat
            policy = f"file:{os.fspath(policy)}"
        if isinstance(policy, str):
            split_spec(policy)
        policies[name] = policy
    return policies


def _as_name(value: Any) -> Any:
    if getattr(value, "ndim", 0) or isinstance(value, list):
        raise ValueError(
            "give a name, such as that of a column of the log, not an array or a list."
        )
    return str(value) if isinstance(value, Integral) and not isinstance(value, bool) else value


Policies = Annotated[dict[str, Any], BeforeValidator(as_policies)]
"""Takes a list of "[NAME=]SPEC", a lone spec or object, or a mapping from names to either."""
Format = Literal[
    "csv", "tsv", "parquet", "arrow", "jsonl", "xlsx", "vw", "vw-adf", "dsjson",
    "dta", "sav", "por", "sas7bdat", "xpt", "rda", "rds",
]  # fmt: skip
Name = Annotated[str, BeforeValidator(_as_name)]
Names = Annotated[list[Name] | None, BeforeValidator(as_list)]


def option(description: str, metavar: str, **limits: Any) -> Any:
    return Field(None, description=description, json_schema_extra={"metavar": metavar}, **limits)


class ReadingSettings(Settings):
    """Overrides of what is otherwise detected in a file."""

    format: Format | None = Field(
        None, description="The files' format. Default: recognised by content."
    )
    encoding: str | None = option("The character encoding of text files, such as cp1250.", "NAME")
    delimiter: str | None = option("The mark between fields: one character, or tab.", "MARK")
    quoting: Literal["standard", "backslash", "none", "backslash-only"] | None = Field(
        None, description="How text protects a delimiter within a value. Default: detected."
    )
    decimal: Literal[".", ","] | None = option("The decimal mark of numbers in text.", "MARK")
    date_order: Literal["dmy", "mdy"] | None = Field(None, description="How to read 01/02/2024.")
    header_line: int | None = option("The line that names the columns, from 1.", "N", ge=1)
    sheet: Name | None = option("The sheet of a workbook, or the object in an R file.", "NAME")
    missing_values: Names = option(
        "The words that mean a missing value, in place of NA, null and the like.", "A,B"
    )

    @field_validator("format", "quoting", "date_order", mode="before")
    @classmethod
    def _any_case(cls, value: Any) -> Any:
        name = value.strip().lower() if isinstance(value, str) else value
        aliases = {"feather": "arrow", "ndjson": "jsonl", "cb": "vw", "cb_adf": "vw-adf"}
        return aliases.get(name, name.replace("_", "-")) if isinstance(name, str) else name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            b"    ".decode(value or "utf-8", "replace")
        except (LookupError, ValueError):
            raise InputError(f"'{value}' is not an encoding. Try utf-8 or cp1252.") from None
        return value and codecs.lookup(value).name.removesuffix("-sig")

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        mark = value and _DELIMITERS.get(value.lower(), value)
        if mark is not None and not re.fullmatch(r"[^\0\r\n\"\x80-\U0010ffff]", mark):
            raise InputError(f"The delimiter is {value!r}. Give one ASCII character, or tab.")
        return mark


class OfferSettings(ReadingSettings):
    """What was on offer in each decision, and what is known of it."""

    action_features: Any = option(
        "A table with a row of features for each action, keyed by a column named as --action is.",
        "TABLE",
    )
    available: Name | None = option(
        "The columns PREFIX + label say which actions were on offer; in a long log, this one "
        "column does.",
        "PREFIX",
    )
    decision: Name | None = option(
        "For a long log, with a row for each action on offer: the column that names the decision.",
        "COL",
    )
    chosen: Name | None = option("In a long log, the flag on the action that was taken.", "COL")

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if self.chosen is not None and self.decision is None:
            raise InputError(
                "--chosen marks a row of a long log. Add --decision, the column that says which "
                "rows belong together."
            )
        return self


class LogSettings(OfferSettings):
    log: Any = Field(description="Files, folders, globs or URIs; in Python, also a table.")
    action: Name | None = option("The column of the action that was taken.", "COL")
    reward: Name | None = option("The column of the outcome, where more is better.", "COL")
    cost: Name | None = option("In place of --reward, where less is better.", "COL")
    features: Names = option(
        "The columns known before the action, as in age,sex,x*. Give '' for none.", "A,B"
    )
    categorical: Names = option("Features whose numbers are only names, such as zip codes.", "A,B")
    propensity: Any = option(
        "The logged action's probability: a column or a number. Default: estimated.", "COL"
    )
    propensity_of: Any = option(
        "With two actions: --propensity is the probability of this one, whichever was taken.",
        "LABEL",
    )
    weight: Name | None = option("A column of sampling weights.", "COL")
    cluster: Name | None = option("A column that names the unit which rows share.", "COL")
    policy_columns: Names = option(
        "The columns that a Python policy is given. Default: the features.", "A,B"
    )
    where: str | None = option("Use only the rows where this holds: 'age >= 50'.", "CONDITION")
    drop_bad_rows: bool = Field(
        False, description="Leave out rows with a missing action or reward, and count them."
    )
    time_column: Name | None = option(
        "The column or partition that --window selects by. Default: the dated partition.", "COL"
    )
    window: str | None = option(
        "Use only the last whole hours, days or weeks before --as-of: 12h, 7d, 4w.", "SPAN"
    )
    as_of: datetime.datetime | None = option(
        "The time of the run, in UTC unless it names a zone. Default: now.", "TIME"
    )

    @field_validator("as_of", mode="before")
    @classmethod
    def _as_moment(cls, value: Any) -> Any:
        if value is None or str(value).strip().lower() == "now":
            return None
        try:
            moment = datetime.datetime.fromisoformat(str(value).strip())
        except ValueError:
            raise InputError(
                f"--as-of is '{value}'. Write it as 2024-01-31 or 2024-01-31T06:00+01:00."
            ) from None
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC)

    @field_validator("propensity_of", mode="before")
    @classmethod
    def _plain_label(cls, value: Any) -> Any:
        label = value.item() if getattr(value, "shape", None) == () else value
        if not isinstance(label, str | Real | None) or label == "":
            raise ValueError(f"found {label!r:.60}. Give the label of one action.")
        return label

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.propensity_of is not None and self.propensity is None:
            raise InputError(
                "--propensity-of says how to read --propensity, which is not given. Name the "
                "column of that action's probability with --propensity."
            )
        if self.decision is not None and None in (self.chosen, self.action):
            raise InputError(
                "A long log also needs --chosen, the flag on the row that was taken, and --action, "
                "the column of each row's item."
            )
        if self.decision is not None and self.propensity_of is not None:
            raise InputError(
                "A long log has --propensity in the chosen row. Leave out --propensity-of."
            )
        if self.reward is not None and self.cost is not None:
            raise InputError("Both --reward and --cost are given. Keep one of them.")
        if self.window is not None and self.as_of is None:
            # One moment for the whole run, which may pass midnight.
            self.__dict__["as_of"] = datetime.datetime.now(datetime.UTC).replace(microsecond=0)
        self.window_bounds()
        return self

    def window_bounds(self) -> tuple[datetime.datetime, datetime.datetime] | None:
        """The window's first moment, and the first after it."""
        if self.window is None or self.as_of is None:
            return None
        if (match := _WINDOW.fullmatch(self.window.strip())) is None:
            raise InputError(f"--window is '{self.window}'. Write it as 12h, 7d or 4w.")
        end = self.as_of.replace(minute=0, second=0, microsecond=0)
        end = end if match[2] else end.replace(hour=0)
        hours = int(match[1]) * (1 if match[2] else 24 if match[3] else 168)
        try:
            return end - datetime.timedelta(hours=hours), end
        except OverflowError:
            raise InputError(f"--window {self.window} starts before the year 1.") from None
