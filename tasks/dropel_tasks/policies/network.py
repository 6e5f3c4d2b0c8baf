"""The softmax policy classes: linear, or with one hidden layer of rectified units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dropel_tasks.arrays import Floats
from dropel_tasks.policies.design import Design


@dataclass(frozen=True)
class Network:
    """`parameters` holds each layer's weights (inputs, outputs) followed by its biases."""

    design: Design
    parameters: tuple[Floats, ...]

    @staticmethod
    def start(design: Design, hidden: int, actions: int, rng: np.random.Generator) -> Network:
        """Random hidden units and a zero last layer, so that every action starts equally likely."""
        inputs = len(design.inputs)
        first: tuple[Floats, ...] = ()
        if hidden:
            weights = rng.normal(0, max(inputs, 1) ** -0.5, (inputs, hidden))
            first = (weights, rng.normal(0, 0.5, hidden))
        return Network(design, (*first, np.zeros((hidden or inputs, actions)), np.zeros(actions)))

    def preferences(self, features: Floats) -> Floats:
        """The logits, (rows, actions)."""
        return forward(self.parameters, self.design.expand(features))[-1]

    def to_json(self) -> dict[str, Any]:
        pairs = zip(self.parameters[::2], self.parameters[1::2], strict=True)
        layers = [{"weights": w.tolist(), "biases": b.tolist()} for w, b in pairs]
        return {"kind": "network", "inputs": self.design.to_json(), "layers": layers}

    @staticmethod
    def from_json(stored: dict[str, Any], features: int, actions: int) -> Network:
        design = Design.from_json(stored["inputs"], features)
        layers = stored["layers"]
        widths = [len(design.inputs), *(len(layer["biases"]) for layer in layers[:-1]), actions]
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


def forward(parameters: Sequence[Floats], inputs: Floats) -> list[Floats]:
    """The inputs, each hidden layer's outputs, and the logits."""
    outputs = [inputs]
    for at in range(0, len(parameters), 2):
        output = outputs[-1] @ parameters[at]
        output += parameters[at + 1]
        if at + 2 < len(parameters):
            np.maximum(output, 0, out=output)
        outputs.append(output)
    return outputs


def backward(parameters: Sequence[Floats], outputs: list[Floats], slope: Floats) -> list[Floats]:
    """The gradient of each parameter, from `forward`'s outputs and the gradient of the logits."""
    gradients: list[Floats] = []
    ones = np.ones(len(slope), slope.dtype)
    for layer in reversed(range(len(outputs) - 1)):
        gradients[:0] = [outputs[layer].T @ slope, ones @ slope]
        if layer:
            slope = slope @ parameters[2 * layer].T
            slope *= outputs[layer] > 0
    return gradients
