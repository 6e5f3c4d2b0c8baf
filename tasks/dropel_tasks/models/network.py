"""A small network that learns smooth terms for the basis, from the action and the reward at once.

Trees are slow to learn smooth interactions, and the doubly robust estimate's bias is the product
of what the two models have not learned. The network is also far quicker to predict with.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dropel_tasks.arrays import Floats, Ints, evenly
from dropel_tasks.models import tuned
from dropel_tasks.perceptron import Adam, backward, forward, softmax


@dataclass(frozen=True)
class Network:
    inputs: Floats  # (plain terms, inputs): a linear map
    layers: list[Floats]  # weights and biases in turn; the last pair gives the terms

    @property
    def width(self) -> int:
        return len(self.layers[-1])

    def terms(self, columns: Floats) -> Floats:
        """From a design's (columns, rows) to (terms, rows)."""
        inputs = columns[: len(self.inputs)].T @ self.inputs
        return forward(self.layers, inputs, smooth=True).output.T


@dataclass(frozen=True)
class TrainingSet:
    """What the network learns from. Either of its two tasks may be None."""

    inputs: Floats  # (rows, inputs)
    direct: Floats  # (rows, terms): terms that act on the outputs without the hidden layers
    action: Ints
    actions: int
    weight: Floats
    residuals: Floats | None  # what a linear model leaves of the reward, over the noise's spread
    logits: Floats | None  # (rows, actions): a linear model of the action


def learn_terms(data: TrainingSet, inputs: Floats, units: float, seed: int) -> Network:
    """The main directions of the trained outputs, each scaled by the root of its importance.

    `inputs` is the map that gave `data.inputs`, and `units` is the effective sample size.
    """
    layers = _train(data, units, seed)
    some = data.inputs[evenly(len(data.inputs), 5000)]
    outputs = forward(layers, some, smooth=True).output.astype(float)
    center = outputs.mean(axis=0)
    _, sizes, directions = np.linalg.svd(outputs - center, full_matrices=False)
    least = max(0.01 * sizes[0], 1e-3 * len(outputs) ** 0.5)
    kept = np.flatnonzero(sizes[: tuned.MOST_LEARNED] > least)
    rotation = directions[kept].T * (len(outputs) / sizes[kept] / sizes[0]) ** 0.5
    last = [layers[4] @ rotation, (layers[5] - center) @ rotation]
    return Network(
        inputs.astype(np.float32), [layer.astype(np.float32) for layer in (*layers[:4], *last)]
    )


def _train(data: TrainingSet, units: float, seed: int) -> list[Floats]:
    """Adam. A group penalty on each input lets the network drop the idle ones."""
    rows, actions, rng = len(data.action), data.actions, np.random.default_rng(seed)
    shrinkage = min(tuned.USUAL_ROWS / units, (tuned.USUAL_ROWS / units) ** 0.6)
    steps, batch, width = tuned.network(rows)
    sparsity, decay = tuned.SPARSITY * shrinkage, tuned.DECAY * shrinkage
    share = (data.weight / data.weight.mean() / batch).astype(np.float32)

    sizes = [data.inputs.shape[1], width, width, 2 * actions]
    start = [np.zeros(shape) for pair in pairwise(sizes) for shape in (pair, pair[1:])]
    for array, spread in zip(start, (0.7 / sizes[0] ** 0.5, 0.5, 1 / width**0.5), strict=False):
        array[:] = spread * rng.standard_normal(array.shape)
    adam = Adam([*start, np.zeros((data.direct.shape[1], 2 * actions))])
    *layers, bypass = adam.parameters

    row = np.arange(batch)
    for step in range(1, steps + 1):
        some = rng.integers(rows, size=batch)
        seen = forward(layers, data.inputs.take(some, axis=0), smooth=True)
        direct, action = data.direct.take(some, axis=0), data.action[some]
        out = seen.output + direct @ bypass
        error = np.zeros_like(out)
        if data.residuals is not None:
            error[row, action] = out[row, action] - data.residuals[some]
        if data.logits is not None:
            error[:, actions:] = softmax(out[:, actions:] + data.logits.take(some, axis=0))
            error[row, actions + action] -= 1
        error *= share[some, None]
        slopes = backward(layers, seen, error)
        slopes[0] += sparsity * layers[0] / (np.linalg.norm(layers[0], axis=1)[:, None] + 1e-3)
        rate = tuned.RATE * min(step / 30, 1, 1.5 * (1 - step / steps) + 0.005)
        adam.values[: -bypass.size] *= max(1 - rate * decay, 0.5)
        adam.step([*slopes, direct.T @ error], rate)
    return layers
