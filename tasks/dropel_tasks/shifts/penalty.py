"""The ridge penalty of one stage of a classifier, and whether the stage beats noise at all."""

import numpy as np

from dropel_tasks.arrays import Floats

_PENALTIES = np.logspace(-1, 5, 19)
_HURDLE = 4.0  # the gain, in noise variances, that a stage must show


def choose_penalty(curvature: Floats, score: Floats, covariance: Floats) -> Floats | None:
    """Each term's penalty, to do best on new units; or None if no fit clearly helps.

    With H the loss's `curvature` and V the `score`'s covariance, a fit with the penalty Λ gains
    2 tr((H + Λ)⁻¹ V) more on its own rows than on new ones (Takeuchi's criterion). V = H for
    independent rows of equal weight. Uneven weights and clusters raise it by a design effect, and
    Λ follows each term's, so that a term that varies only between clusters drowns no other.
    """
    effects = np.maximum(np.diag(covariance) / np.maximum(np.diag(curvature), 1e-6), 1.0)
    shrink = effects**-0.5
    scales, basis = np.linalg.eigh(curvature * np.outer(shrink, shrink))
    scales, basis = np.maximum(scales, 0.0), basis * shrink[:, None]
    rotated, noise = basis.T @ score, basis.T @ covariance @ basis
    inverse = 1 / (scales + _PENALTIES[:, None])
    worth = inverse * (2 - scales * inverse)  # the gain for each unit of squared score
    net = worth @ rotated**2 - 2 * inverse @ np.diag(noise)
    # With no shift the gain is about a multiple of a chi-squared (Satterthwaite), and this is it.
    multiple = ((worth @ noise**2) * worth).sum(axis=1) / np.maximum(worth @ np.diag(noise), 1e-9)
    is_clear = net > _HURDLE * np.maximum(multiple, 1.0)
    if not is_clear.any():
        return None
    return effects * _PENALTIES[np.argmax(np.where(is_clear, net, 0.0))]
