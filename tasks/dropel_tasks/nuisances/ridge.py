"""Ridge regression by action, in stages that each have to earn their place."""

from dataclasses import dataclass

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.nuisances.design import Design

_PENALTIES = np.logspace(-1, 5, 19)
_BLOCK = 16_384


@dataclass(frozen=True)
class Shrunk:
    """A ridge solution, shape (systems, terms, targets), and the fall in squared error."""

    coefficients: Floats
    penalty: float
    gain: float


def shrink(grams: Floats, moments: Floats, noise: float, hurdle: float) -> Shrunk | None:
    """Solve several least-squares systems with the one penalty that minimises Mallows' Cp.

    None if the expected gain, in units of the noise variance, doesn't clear the hurdle.
    """
    scales, bases = np.linalg.eigh(grams)
    scales = np.maximum(scales, 0.0)
    rotated = bases.transpose(0, 2, 1) @ moments
    inverse = 1 / (scales + _PENALTIES[:, None, None])
    kept = scales * inverse
    gains = ((rotated**2).sum(axis=2) * inverse * (2 - kept)).sum(axis=(1, 2))
    net = gains - 2 * noise * moments.shape[2] * kept.sum(axis=(1, 2))
    best = int(np.argmax(net))
    if not net[best] > hurdle * noise + 1e-9:
        return None
    return Shrunk(bases @ (rotated * inverse[best][..., None]), _PENALTIES[best], gains[best])


@dataclass(frozen=True)
class Ridge:
    design: Design
    coefficients: Floats  # (terms, actions)
    is_null: bool  # no stage beat the constant

    @property
    def is_smooth(self) -> bool:
        return len(self.coefficients) > self.design.plain_width

    def predict(self, features: Floats) -> Floats:
        """(rows, actions)"""
        out = np.empty((len(features), self.coefficients.shape[1]))
        for at in blocks(len(features)):
            out[at] = self.design.matrix(features[at]) @ self.coefficients
        return out

    def predict_logged(self, features: Floats, action: Ints) -> Floats:
        out = np.empty(len(features))
        for at in blocks(len(features)):
            terms = self.design.matrix(features[at])
            out[at] = np.einsum("ij,ji->i", terms, self.coefficients[:, action[at]])
        return out


def blocks(rows: int, size: int = _BLOCK) -> list[slice]:
    return [slice(start, start + size) for start in range(0, rows, size)]


def fit_ridge(
    design: Design,
    features: Floats,
    action: Ints,
    actions: int,
    target: Floats,
    weight: Floats,
    hurdle: float,
) -> Ridge:
    """Plain terms, then smooth ones; each shared by all actions, then apart for each."""
    if len(target) < actions * (design.plain_width + len(design.smooth_center)) / 2:
        design = design.plain()
    weight = weight / weight.mean()
    grams, moments = _normal_equations(design, features, action, actions, target, weight)
    plain, width = design.plain_width, grams.shape[1]
    mean = float(weight @ target) / len(target)
    coefficients = np.zeros((actions, width, 1))
    coefficients[:, 0] = mean
    error = float(weight @ (target - mean) ** 2)
    used = 0
    for terms, repeat in ((1, 1), (plain, 2), (width, 2 if width > plain else 0)):
        # Shared and separate effects are fitted in turn, twice, since actions follow contexts.
        for shared in ((True, False) * repeat)[terms == 1 :]:
            left = (moments - grams @ coefficients)[:, :terms]
            system = grams[:, :terms, :terms]
            if shared:
                system, left = system.sum(axis=0)[None], left.sum(axis=0)[None]
            bar = hurdle + (4.0 if terms > max(plain, used) else 0.0)
            step = shrink(system, left, max(error, 0.0) / len(target), bar)
            if step is not None:
                coefficients[:, :terms] += step.coefficients
                error, used = error - step.gain, terms
            elif not shared and used < terms:
                break
    if used <= plain:
        design, coefficients = design.plain(), coefficients[:, :plain]
    return Ridge(design, np.ascontiguousarray(coefficients[:, :, 0].T), is_null=not used)


def _normal_equations(
    design: Design, features: Floats, action: Ints, actions: int, target: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    width = design.plain_width + len(design.smooth_center)
    grams, moments = np.zeros((actions, width, width)), np.zeros((actions, width, 1))
    order = np.argsort(action.astype(np.int16 if actions < 2**15 else int), kind="stable")
    for at in blocks(len(order)):
        rows = order[at]
        root = np.sqrt(weight[rows])
        terms, scaled = design.matrix(features[rows]) * root[:, None], target[rows] * root
        present, starts = np.unique(action[rows], return_index=True)
        for one, start, stop in zip(present, starts, [*starts[1:], len(rows)], strict=True):
            grams[one] += terms[start:stop].T @ terms[start:stop]
            moments[one, :, 0] += scaled[start:stop] @ terms[start:stop]
    return grams, moments
