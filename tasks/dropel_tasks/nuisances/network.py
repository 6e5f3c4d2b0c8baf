"""A small network with one output for each action, for what a linear model leaves.

Trees are slow to learn smooth interactions, and the doubly robust estimate's bias is the product
of what the two models have not learned. The network is also far quicker to predict with.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dropel_tasks.arrays import Floats, Ints, Mask
from dropel_tasks.nuisances.logit import softmax
from dropel_tasks.nuisances.ridge import Ridge, blocks
from dropel_tasks.nuisances.trees import log_losses, z_score

_LEAST_ROWS = 300
_USUAL_ROWS = 8000  # the size at which the settings below are as written
_RATE = 0.03


@dataclass(frozen=True)
class Network:
    linear: Ridge  # of plain terms, which are also the network's inputs
    layers: list[Floats]  # weights and biases in turn
    scale: float

    def predict(self, features: Floats) -> Floats:
        """(rows, actions)"""
        out = np.empty((len(features), self.linear.coefficients.shape[1]))
        for at in blocks(len(features), 2048):
            terms = self.linear.design.matrix(features[at])
            out[at] = terms @ self.linear.coefficients
            out[at] += self.scale * _forward(self.layers, terms.astype(np.float32))[0]
        return out

    def predict_logged(self, features: Floats, action: Ints) -> Floats:
        parts = (self.predict(features[at]) for at in blocks(len(features)))
        picks = (action[at] for at in blocks(len(features)))
        return np.concatenate([p[np.arange(len(a)), a] for p, a in zip(parts, picks, strict=True)])


def improve(
    linear: Ridge,
    rival: Ridge,
    features: Floats,
    action: Ints,
    target: Floats | None,
    weight: Floats,
    held: Mask,
    seed: int,
) -> Network | Ridge:
    """A network on top of `linear`, if it does as well as `rival` on the `held` rows.

    It models the `target` at the logged action or, with none, the logits of the action.
    """
    if (~held).sum() < _LEAST_ROWS or linear.design.plain_width < 2:
        return rival

    def losses(model: Network | Ridge) -> Floats:
        if target is None:
            return weight[held] * log_losses(action[held], model.predict(features[held]))
        fitted = model.predict_logged(features[held], action[held])
        return weight[held] * (target[held] - fitted) ** 2

    left = None if target is None else (target - linear.predict_logged(features, action))[~held]
    network = _train(linear, features[~held], action[~held], left, weight[~held], seed)
    before = losses(linear)
    gains = before - losses(network)
    # The rival was fitted on the held rows too, which flatters it.
    is_better = z_score(gains) > 1 and gains.sum() > 0.6 * (before - losses(rival)).sum()
    return network if is_better else rival


def _forward(layers: list[Floats], inputs: Floats) -> tuple[Floats, list[Floats], list[Floats]]:
    """The outputs, each layer's inputs, and the gates of the activation z (1 + tanh z)."""
    seen, gates = [inputs], []
    for weights, biases in (layers[:2], layers[2:4]):
        sums = seen[-1] @ weights
        sums += biases
        gates.append(np.tanh(sums) + 1)
        seen.append(sums * gates[-1])
    return seen[-1] @ layers[4] + layers[5], seen, gates


def _train(
    linear: Ridge, features: Floats, action: Ints, left: Floats | None, weight: Floats, seed: int
) -> Network:
    """Adam. A group penalty on each input lets the network drop the idle ones."""
    size, rng = len(action) / _USUAL_ROWS, np.random.default_rng(seed)
    steps = int((1000 if left is None else 1600) * size**0.45)
    batch, width = int(256 * size**0.25), 8 * int(np.clip(4.5 * size**0.15, 4, 8))
    # An overconfident propensity gives wild weights, so that network is held back more.
    sparsity, decay = 4e-3 / size**0.6, (0.3 if left is None else 0.05) / size**0.6
    inputs = np.empty((len(action), linear.design.plain_width), np.float32)
    for at in blocks(len(action)):
        inputs[at] = linear.design.matrix(features[at])
    scale = 1.0 if left is None else float(left.std()) or 1.0
    goal = None if left is None else (left / scale).astype(np.float32)
    share = (weight / weight.mean() / batch).astype(np.float32)
    start = linear.coefficients.astype(np.float32)

    sizes = [inputs.shape[1], width, width, start.shape[1]]
    shapes = [shape for pair in pairwise(sizes) for shape in (pair, pair[1:])]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    values, slope, momentum, energy = np.zeros((4, ends[-1]), np.float32)
    layers, slopes = (
        [part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), shapes, strict=True)]
        for flat in (values, slope)
    )
    for array, spread in zip(layers, (0.7 / sizes[0] ** 0.5, 0.5, 1 / width**0.5), strict=False):
        array[:] = spread * rng.standard_normal(array.shape)

    row, ones = np.arange(batch), np.ones(batch, np.float32)
    for step in range(1, steps + 1):
        some = rng.integers(len(action), size=batch)
        out, seen, gates = _forward(layers, inputs.take(some, axis=0))
        logged = (row, action[some])
        if goal is None:
            error = softmax(out + seen[0] @ start).copy()
            error[logged] -= 1
        else:
            error = np.zeros_like(out)
            error[logged] = out[logged] - goal[some]
        error *= share[some, None]
        for layer in (2, 1, 0):
            np.matmul(seen[layer].T, error, out=slopes[2 * layer])
            np.matmul(ones, error, out=slopes[2 * layer + 1])
            if layer:
                error = error @ layers[2 * layer].T
                error *= gates[layer - 1] + seen[layer] * (2 - gates[layer - 1])
        slopes[0] += sparsity * layers[0] / (np.linalg.norm(layers[0], axis=1)[:, None] + 1e-3)
        momentum += 0.1 * (slope - momentum)
        energy += 0.01 * (slope * slope + 1e-16 - energy)
        rate = _RATE * min(step / 30, 1, 1.5 * (1 - step / steps) + 0.005)
        values *= 1 - rate * decay
        values -= rate * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step) * momentum / np.sqrt(energy)
        if not step % 16:  # arithmetic on the denormal numbers that these decay to is very slow
            values[np.abs(values) < 1e-9] = 0
            momentum[np.abs(momentum) < 1e-20] = 0
    return Network(linear, [layer.copy() for layer in layers], scale)
