"""A floor under a logit's chances, whose tails would otherwise make wild weights.

Many loggers act at random now and then. So a share ε of the decisions is taken to ignore the
context, and to follow the actions' usual shares u. The rest follow the logits, sharpened by s to
undo the flattening that ε causes:

    e(a | x) = (1 - ε) softmax(log u + s (logits - log u)) + ε u

Both parts are centred on u. Where the context plays no part, as in an experiment, e is then u
whatever ε and s are, however uneven the split.
"""

from collections.abc import Sequence

import numpy as np

from dropel_tasks.arrays import Floats, Ints
from dropel_tasks.models import tuned
from dropel_tasks.perceptron import softmax


def explored(logits: Floats, share: float, sharpness: float, usual: Floats | None) -> Floats:
    """e(a | x), from logits (rows, actions) that are -inf for an action that is not on offer.

    `share` is ε. `usual` (actions,) is u up to a factor, or None if all the actions are alike.
    """
    return (1 - share) * _sharpened(logits, usual, sharpness) + share * _at_random(logits, usual)


def log_likelihoods(
    logits: Floats,
    usual: Floats | None,
    action: Ints,
    weight: Floats,
    shares: Sequence[float],
    sharpnesses: Sequence[float],
) -> Floats:
    """Of the logged actions, for each ε and each s: (shares, sharpnesses)."""
    logged = (np.arange(len(action)), action)
    at_random = _at_random(logits, usual)[logged]
    sharpened = np.array([_sharpened(logits, usual, s)[logged] for s in sharpnesses])
    mixtures = ((1 - share) * sharpened + share * at_random for share in shares)
    return np.array([np.log(mixture + 1e-300) @ weight for mixture in mixtures])


def most_exploration(by_share: Floats) -> int:
    """The place of the largest ε whose log-likelihood is nearly the best."""
    return int(np.flatnonzero(by_share >= by_share.max() - tuned.LIKELIHOOD_SLACK)[-1])


def _sharpened(logits: Floats, usual: Floats | None, sharpness: float) -> Floats:
    if usual is None:
        return softmax(sharpness * logits)
    return softmax(sharpness * logits + (1 - sharpness) * np.log(usual + 1e-300))


def _at_random(logits: Floats, usual: Floats | None) -> Floats:
    odds = np.isfinite(logits) * (1.0 if usual is None else usual + 1e-300)
    return odds / odds.sum(axis=1, keepdims=True)
