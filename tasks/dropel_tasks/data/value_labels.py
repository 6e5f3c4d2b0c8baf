"""The names that Stata, SPSS, SAS and R's haven give to a column's codes, as in 1 = Treatment."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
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
    by_code: bool = False  # the column is read as numbers, and not as its names
    absent: frozenset[str] = frozenset()  # codes whose label means missing
    flags: dict[str, float] = field(default_factory=dict)  # 1 or 0 in place of each code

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

    @property
    def is_complete(self) -> bool:
        """Whether every code has a label, which makes the column a category."""
        return len(self.labelled) == len(self.names)

    def describe(self) -> str:
        return listing((f"{code} = {name}" for code, name in self.labelled.items()), 6)

    def as_numbers(self, missing: Collection[str], yes_is_one: bool = False) -> ValueLabels:
        """The same, to be read by code; or as 1 and 0, if the labels are yes and no."""
        absent = frozenset(code for code, name in self.labelled.items() if name in missing)
        names = {code: name for code, name in self.names.items() if code not in absent}
        read = {code: read_number(name) for code, name in names.items()}
        flags = {code: value for code, (value, kind) in read.items() if kind == "flag"}
        are_flags = yes_is_one and len({*flags.values()}) == len(names)
        return ValueLabels(names, True, absent, flags if are_flags else {})

    def read(self, codes: pa.Array) -> pa.Array:
        labels = to_labels(codes)
        if not self.by_code:
            places = labels.lookup({code: at for at, code in enumerate(self.names)}, -1, -1)
            return arrow.coded(places, list(self.names.values()))
        if self.flags:
            return arrow.from_numpy(labels.lookup(self.flags, np.nan, np.nan))
        return arrow.nulled(codes, labels.among(self.absent))

    def codes_of(self, column: pa.Array) -> pa.Array:
        """The reverse of `read`."""
        codes = {f"{flag:g}": code for code, flag in self.flags.items()}
        if not self.by_code:
            codes = {key_of(name): code for code, name in self.names.items()}
        labels = to_labels(column)
        return arrow.coded(labels.codes, [key and codes.get(key, key) for key in labels.keys])

    def coded(self, counts: Mapping[str, int]) -> dict[str, int]:
        """The same counts of names, with keys that also answer to their codes."""
        codes = {key_of(name): code for code, name in self.labelled.items()}
        return {Coded.of(key, codes[key]) if key in codes else key: n for key, n in counts.items()}
