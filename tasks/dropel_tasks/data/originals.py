"""Columns as their owner would load them, for the owner's code. No text is rewritten.

Each has one type for the whole log, so that no shard differs from another.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.data import arrow
from dropel_tasks.data.labels import spell, to_labels
from dropel_tasks.data.layout import Loading
from dropel_tasks.data.spelling import MISSING, Spelling, tidy

_WHOLE = r"^-?[0-9]+$"
_UNPARSED: dict[Loading, Loading] = {"parsed": "text", "inferred": "words"}


def load(column: pa.Array, how: Loading, spelling: Spelling) -> pa.Array:
    """One part of a column, in the type that this part alone suggests."""
    if not arrow.holds_text(column):
        return tidy(column, spelling, numeric=False, verbatim=True).column
    if how in ("stored", "words") and {*spelling.missing} <= {*MISSING}:
        return column if how == "stored" else arrow.plain(column)
    import pyarrow.compute as pc

    is_category = how == "stored" and pa.types.is_dictionary(column.type)
    texts = arrow.plain(column.dictionary if is_category else column)
    trimmed = pc.utf8_trim_whitespace(texts)
    absent = arrow.to_mask(pc.is_in(trimmed, arrow.from_texts(["", *spelling.missing])))
    if is_category:
        absent = np.append(absent, False)[arrow.to_ints(column.indices)]
        return arrow.nulled(column, absent)
    parses = how in ("parsed", "inferred")
    if parses and (parsed := _parsed(arrow.nulled(trimmed, absent), spelling)) is not None:
        return tidy(parsed, spelling, numeric=False, verbatim=True).column
    return arrow.nulled(texts, absent)


def _parsed(texts: pa.Array, spelling: Spelling) -> pa.Array | None:
    """Plain numbers, or true and false: what `pandas.read_csv` does not leave as text."""
    import pyarrow.compute as pc

    def are_all(pattern: str) -> bool:
        return bool(arrow.matching(texts, pattern).sum() == len(texts) - texts.null_count)

    if are_all("(?i)^(true|false)$"):
        return texts.cast(pa.bool_())
    texts = arrow.nulled(texts, arrow.matching(texts, "^None$"))
    if are_all(_WHOLE):
        for kind in (pa.int64(), pa.uint64()):
            with suppress(pa.ArrowInvalid):
                return texts.cast(kind)
        return None
    if not spelling.plain_numbers:
        if spelling.mark != "," or arrow.matching(texts, r"\.").any():
            return None
        texts = pc.replace_substring(texts, ",", ".")
    with suppress(pa.ArrowInvalid):
        return texts.cast(pa.float64())
    return None


@dataclass(frozen=True)
class Form:
    """The types that the parts of a column were loaded in."""

    types: frozenset[pa.DataType] = frozenset()
    has_gaps: bool = False
    categories: tuple[Any, ...] | None = ()  # None if some part is not of categories
    ordered: bool = False

    @staticmethod
    def of(column: pa.Array) -> Form:
        if column.null_count == len(column):
            return Form(has_gaps=len(column) > 0)
        types, has_gaps = frozenset({arrow.value_type(column)}), column.null_count > 0
        if not pa.types.is_dictionary(column.type):
            return Form(types, has_gaps, None)
        categories = dict.fromkeys(column.dictionary.drop_null().to_pylist())
        return Form(types, has_gaps, tuple(categories), column.type.ordered)

    def __add__(self, other: Form) -> Form:
        categories = None
        if self.categories is not None and other.categories is not None:
            categories = tuple(dict.fromkeys(self.categories + other.categories))
        gaps, ordered = self.has_gaps or other.has_gaps, self.ordered or other.ordered
        return Form(self.types | other.types, gaps, categories, ordered)

    @property
    def type(self) -> pa.DataType:
        """The one that holds them all."""
        types = sorted(self.types, key=str) or [pa.float64()]
        if len(types) == 1:
            return types[0]
        if all(map(pa.types.is_integer, types)):
            return pa.uint64() if pa.uint64() in types else pa.int64()
        if all(map(_is_number, types)):
            return pa.float64()
        if all(pa.types.is_timestamp(kind) or pa.types.is_date(kind) for kind in types):
            return pa.timestamp("us", getattr(types[-1], "tz", None))
        return pa.string()

    def read(self, column: pa.Array, how: Loading, spelling: Spelling) -> pa.Array:
        kind = self.type
        how = _UNPARSED.get(how, how) if kind == pa.string() else how
        column = arrow.plain(load(column, how, spelling))
        if column.null_count == len(column):
            return pa.nulls(len(column), kind)
        if kind == pa.string() != column.type:
            labels = to_labels(column)
            return arrow.plain(arrow.coded(labels.codes, list(map(spell, labels.values))))
        return column.cast(kind, safe=False)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def to_frame(columns: Mapping[str, pa.Array], forms: Mapping[str, Form]) -> Any:
    import pandas as pd

    found = {}
    for name, column in columns.items():
        form, values = forms[name], column.to_pandas()
        if form.categories and len(form.types) == 1:
            values = values.astype(pd.CategoricalDtype(list(form.categories), form.ordered))
        elif form.has_gaps and pa.types.is_integer(column.type):
            values = values.astype(float)
        elif form.has_gaps and pa.types.is_boolean(column.type):
            values = values.astype(object)
        found[name] = values
    return pd.DataFrame(found)
