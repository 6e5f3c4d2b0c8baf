"""Rows of one cluster are alike, and that is no leak."""

import numpy as np
import pytest

from dropel_tasks.data.rows import Rows
from dropel_tasks.models.leaks import find_leaks


def codes(unit, feature, action, reward, weight=None):
    given = (unit.astype(np.uint64), feature[:, None] * 1.0, action * 1, reward * 1.0)
    return [n.code for n in find_leaks(Rows(np.arange(len(unit)), *given, weight=weight), ("x",))]


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_copies_within_clusters_leak_nothing(noise):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(40), 120)
    feature, reward = rng.normal(size=(2, 40))[:, unit] + noise * rng.normal(size=(2, 4800))
    assert not codes(unit, feature, rng.integers(2, size=40)[unit], reward)


def test_one_stray_action_does_not_make_clusters_count_as_rows():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(40), 120)
    feature = rng.normal(size=40)[unit] + 1e-6 * rng.normal(size=4800)
    action = rng.integers(2, size=40)[unit] ^ (np.arange(4800) == 0)
    assert not codes(unit, feature, action, rng.normal(size=4800))


def test_ten_rows_show_no_leak_however_often_copied():
    at = np.repeat(np.arange(10), 100)
    assert not codes(at // 2, at % 2, at % 2, np.zeros(1000))


def test_four_sites_that_each_had_one_action_are_no_evidence():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(4), 500)
    assert not codes(unit, unit // 2, unit // 2, rng.normal(size=2000))


@pytest.mark.parametrize(("clusters", "copies"), [(600, 1), (600, 100), (8, 1), (8, 100)])
def test_a_true_leak_is_found_under_clusters_too(clusters, copies):
    rng, at = np.random.default_rng(0), np.repeat(np.arange(600), copies)
    action, reward = rng.integers(2, size=600)[at], rng.normal(size=600)[at]
    assert codes(at % clusters, 2 * reward, action, reward) == ["feature_leaks_reward"]
    assert codes(at % clusters, action, action, reward) == ["feature_reveals_action"]


def test_rows_that_weigh_nothing_hide_no_leak():
    rng, unit = np.random.default_rng(0), np.arange(1000)
    action, (reward, other), weight = (
        rng.integers(2, size=1000),
        rng.normal(size=(2, 1000)),
        unit % 2,
    )
    feature = np.where(weight, reward, other)
    assert codes(unit, feature, action, reward, weight * 1.0) == ["feature_leaks_reward"]
