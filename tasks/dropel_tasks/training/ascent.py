"""Gradient ascent of a network on a matrix of scores: as a softmax policy, or by least squares."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Mask
from dropel_tasks.perceptron import Adam, backward, forward
from dropel_tasks.policies.network import Network

BATCH = 256
BARRED = -1e4


@dataclass(frozen=True)
class ScoredRows:
    """Maximise the mean over rows of weight × (expected score + temperature × entropy).

    The entropy keeps gradients alive, and does not move the likeliest action at the optimum,
    which is the softmax of the expected scores over the temperature.

    A budget weighs scores against costs, so it needs their sizes too. If `is_regression`, the
    outputs are fitted to the scores by least squares, up to a constant in each row.
    """

    inputs: Floats  # (rows, inputs)
    scores: Floats  # (rows, actions)
    row_weight: Floats  # (rows,), of mean 1
    allowed: Mask | None = None  # (rows, actions)
    is_regression: bool = False


@dataclass(frozen=True)
class Schedule:
    steps: int
    temperatures: tuple[float, float]  # the first and the last
    decay: float = 0.0  # the penalty is decay / 2 times the sum of squared weights
    rate: float = 0.02


def gradient(parameters: Sequence[Floats], data: ScoredRows, temperature: float) -> list[Floats]:
    seen = forward(parameters, data.inputs)
    if data.is_regression:
        errors = data.scores - seen.output
        allowed = np.ones_like(errors) if data.allowed is None else data.allowed
        ones = np.ones(errors.shape[1], errors.dtype)
        errors -= ((errors * allowed) @ ones / (allowed @ ones))[:, None]
        errors *= allowed * (data.row_weight / len(errors))[:, None]
        return backward(parameters, seen, errors)
    # Actions run down the first axis here: numpy reduces over a short last axis very slowly.
    logits = np.ascontiguousarray(seen.output.T)
    if data.allowed is not None:
        logits[~data.allowed.T] = BARRED
    logits -= logits.max(axis=0)
    # The bound keeps float32 away from subnormal numbers, which are many times slower.
    chances = np.exp(np.maximum(logits, -40))
    chances /= chances.sum(axis=0)
    gains = data.scores.T - temperature * logits
    gains -= (chances * gains).sum(axis=0)
    gains *= chances * (data.row_weight / len(data.row_weight))
    return backward(parameters, seen, gains.T)


def ascend(
    network: Network, data: ScoredRows, schedule: Schedule, rng: np.random.Generator
) -> Network:
    """Adam on minibatches, with a rate that falls to zero."""
    adam, batches = Adam(network.parameters), _batches(data, rng)
    temperatures = np.geomspace(*schedule.temperatures, schedule.steps)
    for step, temperature in enumerate(temperatures.tolist()):
        slopes = [-part for part in gradient(adam.parameters, next(batches), temperature)]
        for slope, weights in zip(slopes[::2], adam.parameters[::2], strict=True):
            slope += schedule.decay * weights
        adam.step(slopes, schedule.rate * min(1, 1.5 * (1 - step / schedule.steps)))
    return Network(network.design, tuple(part.astype(np.float64) for part in adam.parameters))


def _batches(data: ScoredRows, rng: np.random.Generator) -> Iterator[ScoredRows]:
    rows = len(data.row_weight)
    inputs, scores, row_weight = (
        part.astype(np.float32, copy=False) for part in (data.inputs, data.scores, data.row_weight)
    )
    while True:
        for at in np.array_split(rng.permutation(rows), max(rows // BATCH, 1)):
            allowed = None if data.allowed is None else data.allowed.take(at, axis=0)
            taken = (inputs.take(at, axis=0), scores.take(at, axis=0), row_weight[at], allowed)
            yield ScoredRows(*taken, data.is_regression)
