"""Exact worst cases of a finite world under each set, written plainly from their definitions.

A world is `weight` (contexts,), and `values` and `chances` (contexts, actions, outcomes). `d`
(contexts, actions) is a policy, or a policy less its baseline. Shifts are measured by KL.
"""

import numpy as np
from scipy.optimize import minimize_scalar


def _log_mean_exp(exponents, chances):
    top = exponents.max(axis=-1, keepdims=True)
    return np.log((chances * np.exp(exponents - top)).sum(axis=-1)) + top[..., 0]


def kl_worst(values, chances, radius):
    """Along the last axis, by golden-section search in log α."""
    if not radius:
        return (values * chances).sum(axis=-1)

    def dual(log_alpha):
        alpha = np.exp(log_alpha)
        return -alpha * (_log_mean_exp(-values / alpha[..., None], chances) + radius)

    low = np.log(np.ptp(values, axis=-1) + 1e-9) - 12
    high = low + 16
    for _ in range(16):
        left, right = low + 0.382 * (high - low), low + 0.618 * (high - low)
        rises = dual(left) < dual(right)
        low, high = np.where(rises, left, low), np.where(rises, high, right)
    return dual((low + high) / 2)


def by_context(values, chances, d, reward_radius):
    """(contexts,): each (context, action)'s rewards move by the radius."""
    means, used = np.zeros(d.shape), np.abs(d) > 1e-9
    means[used] = kl_worst(d[used][:, None] * values[used], chances[used], reward_radius)
    return means.sum(axis=1)


def joint_gain(weight, values, chances, d, radius):
    def negated(log_alpha):
        alpha = np.exp(log_alpha)
        logs = _log_mean_exp(-d[:, :, None] * values / alpha, chances).sum(axis=1)
        return alpha * (_log_mean_exp(logs, weight / weight.sum()) + radius)

    top = np.log(np.ptp(values))
    return -float(minimize_scalar(negated, bounds=(top - 12, top + 4), options={"xatol": 1e-3}).fun)
