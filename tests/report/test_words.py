"""The opening says what is true of the log."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dropel
from dropel.report import render
from dropel.report.cautions import digest
from dropel.report.estimates import curves
from dropel.report.stories import tell
from dropel.report.text import interval, number, radius
from dropel.report.values import Values
from dropel.schema import read_result
from dropel_tasks.errors import Notice

PAIR = {"a": "always:$x$", "b": "always:{{ 7*7 }}"}  # a's outcomes are 2 higher


def opening(result):
    return " ".join(tell(read_result(result.to_dict())).answer)


def two_arms(first, second, **options):
    arms = np.repeat(["a", "b"], [len(first), len(second)])
    log = pd.DataFrame({"arm": arms, "r": np.r_[first, second]})
    return dropel.evaluate(
        log, action="arm", reward="r", features=[], propensity=0.5, estimator="snips",
        policies={"a": "always:a", "b": "always:b"}, **options,
    )  # fmt: skip


def test_more_is_better_for_rewards_and_worse_for_costs(evaluate, log):
    contest = {"policies": PAIR, "baseline": "b", "delta": [0, 0.1]}
    rewarded, charged = evaluate(**contest), evaluate(**contest, cost=log.columns[2])
    assert opening(rewarded).startswith("Switch from 'b' to 'a'")
    assert opening(charged).startswith("Don't switch from 'b'")
    assert "higher floor" in render(rewarded.to_dict())
    contest["baseline"] = None
    rewarded, charged = evaluate(**contest), evaluate(**contest, cost=log.columns[2])
    assert "'a' has the best" in opening(rewarded) and "'b' has the best" in opening(charged)
    assert "could fall" in opening(rewarded) and "could rise" in opening(charged)


def test_equal_policies_are_not_told_apart():
    same = np.tile([0.0, 1.0, 2.0], 200)
    text = opening(two_arms(same, same, baseline="b", delta=[0, 0.1]))
    assert text.startswith("Not enough evidence to switch from 'b' to 'a'")


def test_a_risky_policy_wins_with_no_shift_and_loses_in_the_worst_case():
    risky, safe = np.tile([-2.0, 6.0], 1000), np.tile([0.9, 1.1], 1000)
    text = opening(two_arms(risky, safe, baseline="b", delta=[0, 0.01, 0.2]))
    assert text.startswith("Switch from 'b' to 'a' only if the future will be much like the log")
    text = opening(two_arms(risky, safe, delta=[0, 0.01, 0.2]))
    assert "'a' has the higher floor up to δ = 0.03" in text  # about 1² / (2 · 4²)


def test_at_the_floor_the_words_and_the_curve_give_the_radius_that_says_more():
    clicks = np.tile([1.0, *[0.0] * 99], 20)
    result, start = two_arms(clicks, clicks, delta=[0, 0.1]), -np.log(0.99)
    assert "Only a δ below 0.01 says more" in opening(result)
    points = curves(Values(read_result(result.to_dict()))).series[0].points
    assert [point.x for point in points] == pytest.approx([0, start, 0.1])
    assert [point.y for point in points] == pytest.approx([0.01, 0, 0])


@pytest.mark.parametrize("rewards", [[3.0, 3.0], [1e15, 2e15], [1e-14, 3e-14], [1e6, 1e6 + 1e-3]])
@pytest.mark.parametrize("delta", [0, None, 50])
def test_odd_results_can_be_shown(rewards, delta):
    sample = np.tile(rewards, 50)
    result = two_arms(sample, sample, baseline="b", threshold=rewards[0], delta=delta)
    page = render(result.to_dict())
    assert not [word for word in ("nan", "None", "inf%") if word in page + str(result)]


def test_the_warnings_about_the_winner_come_first_and_no_kind_is_lost():
    warnings = [
        Notice(code, f"{code} of {n}.", f"p{n}")
        for n in range(20)
        for code in ("low_overlap", f"kind{n // 15}")
    ]
    shown = digest(warnings, featured=["p7"])
    assert [warning.policy for warning in shown] == ["p7", "p7", "p15"]
    assert {warning.code for warning in shown} == {warning.code for warning in warnings}
    assert "'p0', 'p1', 'p2' and 16 others" in shown[0].message


def test_the_history_opens_with_the_failed_gate(results):
    assert opening(results["history"]).startswith("A gate failed in 1 of 2 runs")


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e9, 1e9), st.floats(1e-7, 1e6))
def test_rounding_is_small_beside_the_error(value, error):
    shown = float(number(value, error).replace(",", ""))
    is_noise = error < 1e-12 * abs(value)  # of the arithmetic, and so shown as no error
    assert is_noise or abs(shown - value) <= error / 10


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e18, 1e18, allow_subnormal=False), st.floats(1e-12, 1e12))
def test_two_significant_digits_and_the_sign_survive_any_error(value, error):
    shown = number(value, error, "+")
    assert float(shown.replace(",", "")) == pytest.approx(value, rel=0.05, abs=0)
    assert shown[0] == ("+" if value > 0 else "-" if value < 0 else "0")


def test_a_small_value_with_a_wide_interval_keeps_its_digits():
    assert [number(0.0046, 0.3), number(-0.004, 0.3, "+")] == ["0.0046", "-0.0040"]
    assert interval(SimpleNamespace(ci_low=-0.0004, ci_high=1.2345)) == "-0.00040 to 1.23"


def test_small_radii_are_written_out():
    assert [radius(5e-5), radius(0), radius(0.12345), radius(200)] == [
        "0.00005",
        "0",
        "0.123",
        "200",
    ]
