"""The allowance for outcomes rarer than any in the log, against tails whose shape is known."""

import numpy as np
import pytest
from scipy.stats import genpareto

from dropel_tasks.estimands.shifted import tails

ROWS = 8000


def extreme(outcomes):
    return tails._extreme(outcomes, np.ones(ROWS), outcomes, ROWS**-2.0)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.3])
def test_the_shape_of_a_generalised_pareto_tail_is_recovered(shape):
    losses = genpareto.ppf((np.arange(ROWS) + 0.5) / ROWS, shape)
    cut, excess, found = tails._pareto(-losses[::-1], np.full(ROWS, 1 / ROWS), 0.05)
    assert found == pytest.approx(shape, abs=0.02)
    assert excess == pytest.approx((1 - shape * cut) / (1 - shape), rel=0.03)


def test_a_long_tail_is_followed_to_its_far_quantile():
    losses = genpareto.ppf((np.arange(ROWS) + 0.5) / ROWS, 0.25)
    assert -extreme(-losses) == pytest.approx(genpareto.isf(ROWS**-2.0, 0.25), rel=0.25)


def test_clicks_and_capped_rewards_have_nothing_beyond_them():
    rng = np.random.default_rng(0)
    assert extreme(-1.0 * (rng.random(ROWS) < 0.01)) is None
    assert extreme(-np.minimum(rng.lognormal(0, 1.5, ROWS), 40)) is None
