"""The ridge penalty of one stage of a classifier, and whether the stage beats noise at all."""

import numpy as np

from dropel_tasks.arrays import Floats

_PENALTIES = np.logspace(-1, 5, 19)
_HURDLE = 4.0  # the gain, in noise variances, that a stage must show


def choose_penalty(curvature: Floats, score: Floats, covariance: Floats) -> float | None:
    """The penalty that is expected to do best on new units, or None if none clearly helps.

    With H the loss's `curvature` and V the `score`'s covariance, a fit gains 2 tr((H + λ)⁻¹ V)
    more on its own rows than on new ones (Takeuchi's criterion). V = H for independent rows of
    equal weight; uneven weights and clusters make it larger.
    """
    scales, basis = np.linalg.eigh(curvature)
    scales = np.maximum(scales, 0.0)
    rotated, noise = basis.T @ score, basis.T @ covariance @ basis
    inverse = 1 / (scales + _PENALTIES[:, None])
    kept = scales * inverse
    net = (rotated**2 * inverse * (2 - kept) - 2 * inverse * np.diag(noise)).sum(axis=1)
    best = int(np.argmax(net))
    # The design effect, of those directions most in which noise could pass for a gain.
    expected = float(inverse[best] * kept[best] @ np.diag(noise))
    effect = float(inverse[best] @ noise**2 @ inverse[best]) / max(expected, 1e-300)
    return float(_PENALTIES[best]) if net[best] > _HURDLE * effect + 1e-9 else None
