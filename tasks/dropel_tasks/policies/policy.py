"""A learned policy: a network or a tree, with the encoding and labels that make it usable."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.design import blocks
from dropel_tasks.errors import InputError
from dropel_tasks.policies import tree
from dropel_tasks.policies.network import Network
from dropel_tasks.stores.locations import locate

if TYPE_CHECKING:
    from os import PathLike

    from dropel_tasks.data.encoding import Encoding

Model = Network | tree.Leaf | tree.Branch
FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Decider:
    """Takes the model's favourite among the allowed actions, but for a least chance of each."""

    model: Model
    allowed: Mask  # (actions,)
    min_probability: float = 0.0

    def probabilities(self, features: Floats, available: Mask | None = None) -> Floats:
        """(rows, actions), from encoded features."""
        shape = len(features), len(self.allowed)
        usable = np.broadcast_to(usable_actions(self.allowed, available), shape)
        chances = usable * float(self.min_probability)
        rest = 1 - chances.sum(axis=1)
        for part in blocks(len(features)):
            preferences = self.model.preferences(features[part])
            best = np.where(usable[part], preferences, -np.inf).argmax(axis=1)
            chances[part][np.arange(len(best)), best] += rest[part]
        return chances


def usable_actions(allowed: Mask, available: Mask | None) -> Mask:
    """The actions that are both allowed and available in each row."""
    if available is None:
        return allowed
    usable = available & allowed
    stuck = int((~usable.any(axis=1)).sum())
    if stuck:
        raise InputError(
            f"In {stuck:,} rows none of the available actions is one that the policy may take. "
            "Allow more actions, or leave those rows out."
        )
    return usable


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """A learned policy. Its inputs are a pandas frame or Arrow table that holds `features`."""

    _labels: tuple[Any, ...]
    _encoding: Encoding
    _decider: Decider

    @property
    def actions(self) -> list[Any]:
        """The action labels, in the order of `predict_proba`'s columns."""
        return list(self._labels)

    @property
    def features(self) -> list[str]:
        """The columns that the policy reads."""
        return list(self._encoding.names)

    @property
    def rules(self) -> str | None:
        """A tree or a constant policy as if and else; None for a network."""
        model, encoding = self._decider.model, self._encoding
        if isinstance(model, Network):
            return None
        labels = [str(label) for label in self._labels]
        units = [encoding.units.get(name) or encoding.kind(name) for name in encoding.names]
        return "\n".join(tree.rules(model, encoding.names, encoding.levels, labels, units))

    @cached_property
    def _reading(self) -> Encoding:
        """The encoding, with the values that the model compares each feature with."""
        model, known = self._decider.model, dict[str, tuple[float, ...]]()
        if isinstance(model, Network):
            design, is_number = model.design, np.isnan(model.design.level)
            marks = list(zip(design.source[is_number], design.center[is_number], strict=True))
        else:
            asked = tree.questions(model)
            marks = [(one.feature, one.threshold) for one in asked if one.threshold is not None]
        for feature, value in marks:
            name = self._encoding.names[feature]
            known[name] = (*known.get(name, ()), float(value))
        return replace(self._encoding, known=known)

    def predict_proba(self, contexts: Any, available: Any = None) -> Floats:
        """Each action's probability, (rows, actions). `available` is a mask of that shape."""
        features = self._reading.encode(contexts)
        if available is not None:
            available = np.asarray(available, bool)
            if available.shape != (shape := (len(features), len(self._labels))):
                raise InputError(
                    f"`available` has the shape {available.shape}. It needs {shape}: "
                    "a row for each context, and a column for each of the policy's actions."
                )
        return self._decider.probabilities(features, available)

    def predict(self, contexts: Any, available: Any = None) -> Floats:
        """The label of each row's likeliest action."""
        return np.array(self._labels)[self.predict_proba(contexts, available).argmax(axis=1)]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the policy as JSON, for `dropel.load_policy` and `dropel apply`."""
        if (file := locate(path)).is_remote:
            file.write(policy_text(self))
        else:
            Path(file.path).write_text(policy_text(self), encoding="utf-8")

    def __repr__(self) -> str:
        return f"Policy(actions={self.actions}, features={self.features})"


def policy_text(policy: Policy) -> str:
    """policy.json: plain numbers and labels, never a pickle."""
    decider = policy._decider
    stored = {
        "format_version": FORMAT_VERSION,
        "kind": "policy",
        "actions": policy.actions,
        "allowed": decider.allowed.tolist(),
        "min_probability": decider.min_probability,
        "encoding": policy._encoding.to_json(),
        "model": decider.model.to_json(),
    }
    return json.dumps(stored, indent=1, allow_nan=False) + "\n"
