"""A multilayer perceptron and its optimiser, for both the default models and the policies.

`parameters` holds each layer's weights (inputs, outputs), followed by its biases (outputs,).
A hidden unit is z g(z). The gate g is 1{z > 0}, as in a rectifier, or if `smooth`, 1 + tanh z.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats


@dataclass(frozen=True)
class Activations:
    inputs: list[Floats]  # of each layer, (rows, its inputs)
    gates: list[Floats]  # of each hidden layer, if they are smooth
    output: Floats  # (rows, outputs)


def forward(parameters: Sequence[Floats], inputs: Floats, smooth: bool = False) -> Activations:
    layers, gates = [inputs], []
    for at in range(0, len(parameters) - 2, 2):
        sums = layers[-1] @ parameters[at]
        sums += parameters[at + 1]
        if smooth:
            gates.append(np.tanh(sums) + 1)
        layers.append(sums * gates[-1] if smooth else np.maximum(sums, 0, out=sums))
    return Activations(layers, gates, layers[-1] @ parameters[-2] + parameters[-1])


def backward(parameters: Sequence[Floats], seen: Activations, slope: Floats) -> list[Floats]:
    """The gradient in each parameter, from `slope`, the gradient in the output."""
    gradients: list[Floats] = []
    ones, gates = np.ones(len(slope), slope.dtype), seen.gates
    for at, inputs in reversed(list(enumerate(seen.inputs))):
        gradients[:0] = [inputs.T @ slope, ones @ slope]
        if at:
            slope = slope @ parameters[2 * at].T
            slope *= gates[at - 1] + inputs * (2 - gates[at - 1]) if gates else inputs > 0
    return gradients


def softmax(logits: Floats) -> Floats:
    """Along the actions of (rows, actions)."""
    odds = np.ascontiguousarray(logits.T)
    odds = np.exp(odds - odds.max(axis=0))
    return (odds / odds.sum(axis=0)).T


class Adam:
    """Kingma and Ba's (2015) descent with β = (0.9, 0.99), in float32. `parameters` is updated."""

    def __init__(self, start: Sequence[Floats]) -> None:
        self.values = np.concatenate([part.ravel() for part in start]).astype(np.float32)
        pieces = np.split(self.values, np.cumsum([part.size for part in start])[:-1])
        self.parameters = [new.reshape(old.shape) for new, old in zip(pieces, start, strict=True)]
        self._mean, self._square = np.zeros((2, len(self.values)), np.float32)
        self._steps = 0

    def step(self, gradients: Sequence[Floats], rate: float) -> None:
        self._steps += 1
        slope = np.concatenate([part.ravel() for part in gradients])
        self._mean += 0.1 * (slope - self._mean)
        self._square += 0.01 * (slope * slope + 1e-16 - self._square)
        rate = rate * (1 - 0.99**self._steps) ** 0.5 / (1 - 0.9**self._steps)
        self.values -= rate * self._mean / np.sqrt(self._square)
        if not self._steps % 16:  # arithmetic on the subnormal numbers these decay to is very slow
            self.values[np.abs(self.values) < 1e-9] = 0
            self._mean[np.abs(self._mean) < 1e-20] = 0
