"""The names that Stata, SPSS, SAS and R's haven give to a column's codes, as in 1 = Treatment."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dropel_tasks.data import arrow
from dropel_tasks.data.labels import Coded, in_order, key_of, label_key, spell, to_labels
from dropel_tasks.data.names import listing
from dropel_tasks.data.numbers import read_number


@dataclass(frozen=True)
class ValueLabels:
    names: dict[str, str]  # by code, in the codes' order. A code with no label is its own name

    @staticmethod
    def of(codes: pa.Array, labels: Mapping[Any, Any]) -> ValueLabels:
        """For the codes that occur. Codes that would share a name stay apart: `Other (8)`."""
        given = {label_key(code): spell(label) for code, label in labels.items()}
        names = {code: given.get(code) or code for code in in_order(to_labels(codes).counts())}
        uses = Counter(names.values())
        return ValueLabels(
            {
                code: name if uses[name] == 1 or name == code else f"{name} ({code})"
                for code, name in names.items()
            }
        )

    @property
    def labelled(self) -> dict[str, str]:
        return {code: name for code, name in self.names.items() if name != code}

    def describe(self) -> str:
        return listing((f"{code} = {name}" for code, name in self.labelled.items()), 6)

    def as_names(self, codes: pa.Array) -> pa.Array:
        places = to_labels(codes).lookup({code: at for at, code in enumerate(self.names)}, -1, -1)
        return arrow.coded(places, list(self.names.values()))

    def as_numbers(self, codes: pa.Array, missing: Collection[str]) -> pa.Array:
        """The codes, but for those with a `missing` label. Yes and no are 1 and 0 in any coding."""
        absent = {code: True for code, name in self.labelled.items() if name in missing}
        labels = to_labels(codes)
        if (flags := self.flags(missing)) is not None:
            return arrow.from_numpy(labels.lookup(flags, np.nan, np.nan))
        kept = ~labels.lookup(absent, False, False)
        return codes.take(arrow.from_numpy(np.arange(len(codes)), kept)) if absent else codes

    def flags(self, missing: Collection[str]) -> dict[str, float] | None:
        """1 or 0 for each code, if the labels are yes and no or their like."""
        read = {code: read_number(name) for code, name in self.names.items() if name not in missing}
        values = {code: value for code, (value, kind) in read.items() if kind == "flag"}
        return values if len({*values.values()}) == len(read) > 0 else None

    def coded(self, counts: Mapping[str, int]) -> dict[str, int]:
        """The same counts of names, with keys that also answer to their codes."""
        codes = {key_of(name): code for code, name in self.labelled.items()}
        return {Coded.of(key, codes[key]) if key in codes else key: n for key, n in counts.items()}
