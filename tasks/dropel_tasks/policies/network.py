"""The softmax policy classes: linear, or with one hidden layer of rectified units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.design import MISSING, MOST_DEVIATIONS, Design, blocks
from dropel_tasks.perceptron import forward


@dataclass(frozen=True)
class Network:
    """`parameters` holds each layer's weights (inputs, outputs) followed by its biases."""

    design: Design
    parameters: tuple[Floats, ...]

    @staticmethod
    def start(design: Design, hidden: int, actions: int, rng: np.random.Generator) -> Network:
        """Random hidden units and a zero last layer, so that every action starts equally likely."""
        inputs = len(design.source)
        first: tuple[Floats, ...] = ()
        if hidden:
            weights = rng.normal(0, max(inputs, 1) ** -0.5, (inputs, hidden))
            first = (weights, rng.normal(0, 0.5, hidden))
        return Network(design, (*first, np.zeros((hidden or inputs, actions)), np.zeros(actions)))

    def inputs(self, features: Floats, dtype: type = np.float64) -> Floats:
        """(rows, inputs): the design's columns but the constant."""
        inputs: Floats = np.empty((len(features), len(self.design.source)), dtype)
        for at in blocks(len(features), 4096):
            inputs[at] = self.design.matrix(features[at])[:, 1:]
        return inputs

    def preferences(self, features: Floats) -> Floats:
        """The logits, (rows, actions)."""
        return forward(self.parameters, self.inputs(features)).output

    def to_json(self) -> dict[str, Any]:
        pairs = zip(self.parameters[::2], self.parameters[1::2], strict=True)
        layers = [{"weights": w.tolist(), "biases": b.tolist()} for w, b in pairs]
        design = self.design
        inputs = map(_stored_input, design.source, design.level, design.center, design.scale)
        return {"kind": "network", "inputs": list(inputs), "layers": layers}

    @staticmethod
    def from_json(stored: dict[str, Any], features: int, actions: int) -> Network:
        design = design_of([_read_input(term, features) for term in stored["inputs"]])
        layers = stored["layers"]
        widths = [len(design.source), *(len(layer["biases"]) for layer in layers[:-1]), actions]
        parameters = []
        for layer, shape in zip(layers, pairwise(widths), strict=True):
            weights = np.array(layer["weights"], float)
            biases = np.array(layer["biases"], float)
            if (weights.shape != shape and shape[0]) or biases.shape != shape[1:]:
                raise ValueError(f"a layer has the shape {weights.shape} where {shape} is needed")
            parameters += [weights.reshape(shape), biases]
        if not all(np.isfinite(part).all() for part in parameters):
            raise ValueError("a weight is not a finite number")
        return Network(design, tuple(parameters))


def design_of(terms: Sequence[tuple[int, float, float, float]]) -> Design:
    """From each term's feature, level, centre and scale."""
    source, level, center, scale = np.array(terms, float).reshape(-1, 4).T
    bound = np.full(len(terms), MOST_DEVIATIONS)
    return Design(source.astype(int), level, center, scale, -bound, bound)


def _stored_input(feature: int, level: float, center: float, scale: float) -> dict[str, Any]:
    kind = "number" if np.isnan(level) else "missing" if level == MISSING else "level"
    at = level if kind == "level" else center
    return {"feature": int(feature), "kind": kind, "at": float(at), "scale": float(scale)}


def _read_input(stored: dict[str, Any], features: int) -> tuple[int, float, float, float]:
    feature, at, scale = stored["feature"], stored.get("at", 0.0), stored.get("scale", 1.0)
    kinds = {"number": (np.nan, at, scale), "missing": (MISSING, 0, 1), "level": (at, 0, 1)}
    placed = type(feature) is int and 0 <= feature < features
    if not (stored["kind"] in kinds and placed and np.isfinite([at, scale]).all() and scale > 0):
        raise ValueError(f"the input {stored} is not valid")
    return feature, *kinds[stored["kind"]]
