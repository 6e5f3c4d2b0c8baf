"""The basis that a fold's models share: plain terms, smooth terms, rules and learned terms."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.design import Design, blocks
from dropel_tasks.models import tuned
from dropel_tasks.models.network import Network
from dropel_tasks.models.rules import Rule

# Terms of one group share a prior variance. Each text feature's levels are a further group.
CONSTANT, SELECTED_PLAIN, SELECTED, PLAIN, SMOOTH, LEARNED, LEVELS = range(7)
_shared: ContextVar[tuple[Floats, dict[bytes, list[Floats]]]] = ContextVar("shared")


@contextmanager
def sharing_terms(features: Floats) -> Iterator[None]:
    """Meanwhile, models with equal bases work out the terms of this very array only once."""
    token = _shared.set((features, {}))
    try:
        yield
    finally:
        _shared.reset(token)


@dataclass(frozen=True)
class Basis:
    """Columns: the design's, then the rules, then the network's. Both read the plain terms."""

    design: Design
    selected: Ints = field(default_factory=lambda: np.zeros(0, int))  # of the design's columns
    rules: tuple[Rule, ...] = ()
    network: Network | None = None

    @property
    def width(self) -> int:
        return self.design.width + len(self.rules) + (self.network.width if self.network else 0)

    @property
    def is_nonlinear(self) -> bool:
        return self.width > self.design.plain_width

    @property
    def is_smooth(self) -> bool:
        """Whether the search found more than lines and sharp edges."""
        is_soft = any(rule.softness for rule in self.rules)
        return is_soft or bool((self.selected >= self.design.plain_width).any())

    @property
    def groups(self) -> Ints:
        design = self.design
        plain = np.where(design.level >= 0, LEVELS + design.source, PLAIN)
        groups = np.r_[CONSTANT, plain, np.full(len(design.smooth_center), SMOOTH)]
        is_plain = self.selected < design.plain_width
        groups[self.selected] = np.where(is_plain, SELECTED_PLAIN, SELECTED)
        learned = 0 if self.network is None else self.network.width
        return np.r_[groups, np.full(len(self.rules), SELECTED), np.full(learned, LEARNED)]

    @cached_property
    def _content(self) -> bytes:
        """Each fitted model reaches a worker with its own copy of the basis."""
        return pickle.dumps([getattr(self, part.name) for part in fields(self)])

    def in_blocks(self, features: Floats) -> Iterator[tuple[slice, Floats]]:
        """The `matrix` of some rows at a time, which must not be changed."""
        parts, (shared, known) = blocks(len(features)), _shared.get((None, {}))
        matrices = (self.matrix(features[at]) for at in parts)
        if features is not shared:
            return zip(parts, matrices, strict=True)
        if self._content not in known:
            known[self._content] = list(matrices)
        return zip(parts, known[self._content], strict=True)

    def matrix(self, features: Floats) -> Floats:
        """(rows, columns). A nonlinear basis is wide, and is held in float32 for speed."""
        design, plain = self.design, self.design.plain_width
        if not self.is_nonlinear:
            return design.matrix(features)
        out = np.empty((self.width, len(features)), np.float32)
        learned = design.width + len(self.rules)
        for at in blocks(len(features)):
            part = out[:, at]
            part[:plain] = exact = design.fill_plain(features[at], np.empty(part[:plain].shape))
            design.fill_smooth(part)
            for row, rule in enumerate(self.rules, design.width):
                part[row] = tuned.RULE_SIZE * rule.values(part if rule.softness else exact)
            if self.network is not None:
                part[learned:] = self.network.terms(part)
        return out.T
