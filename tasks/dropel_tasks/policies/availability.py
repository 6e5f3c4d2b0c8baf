"""What a caller of `predict` says was on offer."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from dropel_tasks.arrays import Mask
from dropel_tasks.data.frames import Frame, is_pandas
from dropel_tasks.data.labels import label_key

ALL_ON_OFFER = (
    "The policy was learned where the columns {prefix}* said which actions were on offer. Here "
    "it takes every action to be on offer, since {option} was not given."
)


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
