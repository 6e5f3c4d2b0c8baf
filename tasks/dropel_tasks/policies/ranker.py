"""Scores (context, item) pairs, as f(context) · g(item) + an effect for each of the item's levels.

f and g are small networks. An item that was never seen has a g from its features, and no effect.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.data.encoding import Encoding
from dropel_tasks.design import blocks
from dropel_tasks.policies.menu import Menu
from dropel_tasks.policies.network import Network, design_of

_PAIRS_AT_ONCE = 8192


@dataclass(frozen=True)
class Ranker:
    context: Network  # gives f, and last a bonus for keeping the baseline
    item: Network  # gives g
    effects: dict[int, Floats]  # by the item's text feature, and then by level

    @staticmethod
    def keeping() -> Ranker:
        """The one that keeps the baseline everywhere."""
        context, item = (
            Network(design_of([]), (np.zeros((0, len(biases))), np.array(biases)))
            for biases in ([0.0, 1.0], [0.0])
        )
        return Ranker(context, item, {})

    def scores(self, features: Floats, menu: Menu) -> Floats:
        """(rows, options). To keep the baseline scores as its items do, plus the bonus."""
        offers, tastes = menu.offers, self.context.preferences(features)
        assert offers is not None
        if offers.is_shared:
            traits, effects = self._traits(offers.features)
            scores: Floats = tastes[:, :-1] @ traits.T + effects
        else:
            scores = np.empty(menu.usable.shape)
            for at in blocks(len(scores), _PAIRS_AT_ONCE // offers.slots + 1):
                shape = scores[at].shape
                traits, effects = self._traits(offers.features[at].reshape(np.prod(shape), -1))
                scores[at] = np.einsum("ir,iar->ia", tastes[at, :-1], traits.reshape(*shape, -1))
                scores[at] += effects.reshape(shape)
        scores = menu.by_option(scores)
        if menu.baseline is not None:
            scores[:, -1] += tastes[:, -1]
        return scores

    def _traits(self, items: Floats) -> tuple[Floats, Floats]:
        effects = np.zeros(len(items))
        for feature, own in self.effects.items():
            effects += np.append(own, 0.0)[level_places(items[:, feature], len(own))]
        return self.item.preferences(items.astype(float)), effects

    def to_json(self) -> dict[str, Any]:
        return {
            "kind": "ranker",
            "context": self.context.to_json(),
            "item": self.item.to_json(),
            "effects": [{"feature": at, "by_level": e.tolist()} for at, e in self.effects.items()],
        }

    @staticmethod
    def from_json(stored: dict[str, Any], contexts: Encoding, items: Encoding) -> Ranker:
        rank, effects = len(stored["item"]["layers"][-1]["biases"]), {}
        for entry in stored["effects"]:
            feature, own = entry["feature"], np.array(entry["by_level"], float)
            is_text = type(feature) is int and feature >= 0 and items.categorical[feature]
            if not (is_text and own.ndim == 1 and np.isfinite(own).all()):
                raise ValueError(f"the effects of the items' feature {feature!r:.20} are not valid")
            effects[feature] = own
        return Ranker(
            Network.from_json(stored["context"], len(contexts.names), rank + 1),
            Network.from_json(stored["item"], len(items.names), rank),
            effects,
        )


def level_places(codes: Floats, levels: int) -> Ints:
    """A level that is missing or new comes after all the others."""
    return np.fmin(codes, levels).astype(np.intp)
