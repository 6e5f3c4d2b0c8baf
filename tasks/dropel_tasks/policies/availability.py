"""What a caller of `predict` says was on offer."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from dropel_tasks.arrays import Mask
from dropel_tasks.data.frames import Frame, is_pandas, to_arrow
from dropel_tasks.data.labels import label_key
from dropel_tasks.data.names import Header
from dropel_tasks.data.numbers import to_numbers
from dropel_tasks.data.spelling import Spelling, tidy
from dropel_tasks.errors import InputError

ALL_ON_OFFER = (
    "The policy was learned where the columns {prefix}* said which actions were on offer. Here "
    "it takes every action to be on offer, since {option} was not given."
)
ALL_ROWS_ON_OFFER = (
    "The policy was learned where the column '{column}' said which items were on offer. Here it "
    "takes every row to be on offer, since {option} was not given."
)


def offered_rows(available: Any, table: Frame, learned: str | None) -> Mask:
    """Of a long table. `available` is the name of its column of flags, or a flag for each row.

    `learned` is the column that said what was on offer in the policy's own log.
    """
    header = Header(table.columns, "The table")
    if available is None:
        if learned and header.find(learned):
            message = ALL_ROWS_ON_OFFER.format(column=learned, option="`available`")
            warnings.warn(message, stacklevel=4)
        return np.ones(table.rows, bool)
    if isinstance(available, str):
        column = table.column(header.require(available, "`available`"))
    elif np.shape(available) == (table.rows,):
        column = to_arrow(np.asarray(available))
    else:
        raise InputError(
            f"`available` has the shape {np.shape(available)}. For a long table, give a flag for "
            f"each of its {table.rows:,} rows, or the name of a column of them."
        )
    flags = to_numbers(tidy(column, Spelling(), numeric=True, verbatim=False).column)
    if flags.unreadable is not None or not np.isin(np.nan_to_num(flags.values), (0, 1)).all():
        raise InputError("`available` must hold 1 and 0, or true and false.")
    return flags.values == 1


def offer_mask(
    available: Any, labels: Sequence[Any], contexts: Frame, prefix: str | None
) -> Mask | None:
    """A frame's columns go by name if they end in the labels, and else by place.

    `prefix` is that of the columns which said what was on offer in the policy's own log.
    """
    if available is None:
        if prefix and {*contexts.columns} & {prefix + label_key(label) for label in labels}:
            warnings.warn(ALL_ON_OFFER.format(prefix=prefix, option="`available`"), stacklevel=3)
        return None
    mask = np.asarray(available, bool)
    if not is_pandas(available) or mask.ndim != 2 or [*available] == [*range(mask.shape[1])]:
        return mask
    names, keys = [*map(str, available)], [*map(label_key, labels)]
    for start in range(min(map(len, names), default=0)):
        if len({name[:start] for name in names}) > 1:
            break
        if sorted(ends := [label_key(name[start:]) for name in names]) == sorted(keys):
            return mask[:, np.argsort(ends)[np.argsort(np.argsort(keys))]]
    return mask
