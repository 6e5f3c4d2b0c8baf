"""A target whose numbers come in bands, as in a census, is the population that it stands for."""

import re

import numpy as np
import pandas as pd
import pytest
from evaluation.logs import evaluate, warned

import dropel

ARMS = {"policies": {"new": "always:1", "old": "always:0"}, "baseline": "old", "delta": 0}
JOB = ARMS | {"features": "age,x", "propensity": 0.5, "folds": 2}


def gain_at(age):
    return (age - 40) / 20 + ((age - 45) / 15) ** 2


def people(seed, least=20, most=70, rows=4000):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"age": rng.uniform(least, most, rows), "x": rng.normal(size=rows)})


@pytest.fixture(scope="module")
def log():
    log, rng = people(0), np.random.default_rng(1)
    log["action"] = rng.integers(2, size=len(log))
    return log.assign(reward=log.action * gain_at(log.age) + log.x + rng.normal(size=len(log)))


def banded(table, width):
    return table.assign(age=(table.age // width + 0.5) * width)


@pytest.mark.parametrize(("width", "least"), [(1, 20), (5, 20), (10, 20), (10, 40)])
def test_bands_give_the_value_of_the_exact_ages(log, width, least):
    exact = people(2, least)
    found, whole = (evaluate(log, target=table, **JOB) for table in (banded(exact, width), exact))
    gain, error = found["gains"][0], whole["gains"][0]["std_error"]
    assert gain["gain"] == pytest.approx(whole["gains"][0]["gain"], abs=error)
    assert gain["gain"] == pytest.approx(gain_at(exact.age).mean(), abs=3 * error)
    assert gain["std_error"] < 1.2 * error
    assert [one["code"] for one in found["warnings"]] == ["banded_target"]
    assert "'age'" in warned(found, "banded_target") and not whole["warnings"]


def test_the_warning_shows_how_far_a_value_was_spread(log):
    message = warned(evaluate(log, target=banded(people(2), 10), **JOB), "banded_target")
    shown = re.search(r"(\d+) stands for ([\d.]+) to ([\d.]+)\. If they are caps", message)
    middle, *ends = map(float, shown.groups())
    assert ends == pytest.approx([middle - 5, middle + 5], abs=0.1)


@pytest.mark.parametrize("share", [0.3, 1.0])
def test_one_age_for_many_is_answered_from_those_near_it(log, share):
    target = people(2)
    target.loc[target.index < share * len(target), "age"] = 45.0
    (gain,) = evaluate(log, target=target, **JOB)["gains"]
    assert gain["gain"] == pytest.approx(gain_at(target.age).mean(), abs=3 * gain["std_error"])


@pytest.mark.parametrize("lacking", ["age > 50", "40 < age < 60", "40 < age < 50"])
def test_a_band_that_the_log_lacks_is_still_refused(log, lacking):
    found = evaluate(log.query(f"not ({lacking})"), target=banded(people(2), 10), **JOB)
    assert found["gains"][0]["gain"] is None and warned(found, "target_outside_log")


def test_values_that_the_log_has_too_are_taken_as_they_are(log):
    log, target = log.assign(age=log.age // 10 * 10), people(2)
    target["age"] = np.where(target.index % 2, 20, 60)
    found = evaluate(log, target=target, **JOB)
    truth = (gain_at(np.r_[20:30:0.1, 60:70:0.1])).mean()
    assert found["gains"][0]["gain"] == pytest.approx(truth, abs=0.25) and not found["warnings"]


def test_bands_are_not_measured_as_a_shift(log):
    job = {"action": "action", "reward": "reward", "features": "age,x", "backend": "serial"}
    found = dropel.calibrate(log, target=banded(people(2), 10), **job).to_dict()
    assert found["suggested_delta"] < 0.01 and warned(found, "banded_target")


def test_a_few_uneven_values_are_taken_for_what_they_say(log):
    target = people(2)
    target["age"] = np.where(target.index % 2, 24.0, 45.0)  # as bands, they would reach 55
    (gain,) = evaluate(log, target=target, **JOB)["gains"]
    assert gain["gain"] == pytest.approx(gain_at(target.age).mean(), abs=2 * gain["std_error"])
    assert "24 stands for 2" in warned(evaluate(log, target=target[1::2], **JOB), "banded_target")


def test_numeric_codes_that_the_log_lacks_are_no_bands(log):
    log = log.assign(age=log.age.round()).query("age not in (31, 52)")
    target = people(2).assign(age=np.resize([31.0, 52.0], 4000))
    assert not warned(evaluate(log, target=target, **JOB), "banded_target")
