"""The forecast of a new environment from arrays of estimates, against independent truth."""

import numpy as np
import pytest
from benchmarks.forecasts import LAWS, bound_of, raw_bound
from scipy import stats

from dropel.inference import forecast
from dropel.inference.forecast import chance_of_spread, predict, tail_of


@pytest.mark.parametrize("count", [5, 12, 300])
def test_with_no_noise_the_bound_is_students(count):
    """A flat prior on the deviation costs one degree of freedom."""
    values = np.random.default_rng(count).normal(1e6, 3, count)
    scale = np.sqrt(count * values.var() / (count - 2) * (1 + 1 / count))
    exact = stats.t(count - 2, values.mean(), scale).ppf(0.1)
    assert bound_of(values, np.full(count, 1e-9)) == pytest.approx(exact, abs=0.005 * scale)


def test_with_noise_the_bound_is_that_of_a_simulated_posterior(monkeypatch):
    rng = np.random.default_rng(0)
    errors = rng.lognormal(0, 1, 9)
    values = rng.normal(0, np.hypot(1, errors))
    monkeypatch.setattr(forecast, "_LINKS", {0.0: 1.0})
    cautious = bound_of(values, errors)
    monkeypatch.setattr(forecast, "_FEW_SITES", np.inf)  # which leaves the prior flat
    flat = bound_of(values, errors)
    assert flat == pytest.approx(raw_bound(values, errors), abs=0.02)
    assert flat - 0.1 < cautious < flat


@pytest.mark.parametrize("is_ordered", [False, True])
def test_the_backtest_equals_fitting_again_without_each(is_ordered, monkeypatch):
    monkeypatch.setattr(forecast, "_ROWS_AT_ONCE", 4)
    rng = np.random.default_rng(1)
    values, errors, times = rng.standard_t(2, 10), rng.lognormal(-1, 1, 10), np.arange(11.0) ** 1.2
    found = predict(values, errors, times if is_ordered else None).bounds(errors, 0.8)
    assert np.isnan(found).sum() == 3 * is_ordered
    for at in range(4, 10):
        rest = np.arange(at) if is_ordered else np.delete(np.arange(10), at)
        again = predict(values[rest], errors[rest], times[: at + 1] if is_ordered else None)
        assert found[at] == pytest.approx(again.new.blurred(errors[at]).quantile(0.2)[0], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
def test_bounds_cover_new_sites_and_are_not_idle(law):
    rng = np.random.default_rng(2)
    errors = rng.lognormal(-0.5, 0.7, (100, 15))
    values = LAWS[law].rvs(errors.shape, rng) + errors * rng.standard_normal(errors.shape)
    assert 0.86 < LAWS[law].sf([*map(bound_of, values, errors)]).mean() < 0.95


@pytest.mark.slow
def test_bounds_cover_where_the_noisy_sites_are_the_worse(monkeypatch):
    noisiness, own, noise = np.random.default_rng(5).standard_normal((3, 60, 60))
    errors = np.exp(0.5 * noisiness)
    values = -0.7 * noisiness + 0.51**0.5 * own + errors * noise

    def coverage():
        return stats.norm.sf([*map(bound_of, values, errors)]).mean()

    assert 0.87 < coverage() < 0.93
    monkeypatch.setattr(forecast, "_LINKS", {0.0: 1.0})
    assert coverage() < 0.85


def test_a_trend_is_carried_on_and_across_a_gap():
    values = -np.arange(12.0) + 0.1 * np.random.default_rng(3).standard_normal(12)
    errors, times = np.full(12, 0.1), np.arange(13.0)
    assert -12.6 < bound_of(values, errors, times) < -12 < bound_of(values, errors)
    assert -16.9 < bound_of(values, errors, np.r_[times[:-1], 16]) < -16


def test_far_tails_are_taken_for_heavy():
    assert tail_of(0.9) == pytest.approx(0.1)
    assert stats.norm.ppf(tail_of(0.999)) == pytest.approx(stats.t(4).ppf(0.001) / 2**0.5)


@pytest.mark.slow
def test_noise_alone_is_seldom_called_a_shift():
    rng = np.random.default_rng(4)
    errors = rng.lognormal(0, 1, 20)
    chances = [chance_of_spread(rng.normal(5, errors), errors) for _ in range(300)]
    assert stats.kstest(chances, "uniform").pvalue > 0.01
