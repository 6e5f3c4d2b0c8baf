"""A propensity column may hold one action's probability in every row, as uplift tools want."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import dropel
from dropel_tasks.data.rows import Rows
from dropel_tasks.models.convention import _misfit, check_convention

COLUMNS = {"action": "a", "reward": "r", "features": "", "backend": "serial"}
EVALUATE = {**COLUMNS, "policies": ["always:yes", "always:no"], "delta": 0, "estimator": "snips"}
SCHEMA = SimpleNamespace(has_propensity=True, actions=("0", "1"), propensity_of=None, is_long=False)


def uplift_log(chance=lambda x: 0.5 + 0.2 * x, rows=2000):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, rows)
    q = chance(x) + 0 * x
    treated = rng.random(rows) < q
    found = {"x": x, "a": np.where(treated, "yes", "no"), "r": 2 * x + rng.normal(size=rows)}
    return pd.DataFrame({**found, "q": q, "other": 1 - q, "p": np.where(treated, q, 1 - q)})


def advice(result):
    warnings = result.to_dict()["warnings"]
    found = [w["message"] for w in warnings if w["code"] == "propensity_convention"]
    return found[0].rpartition(": ")[2] if found else None


@pytest.mark.parametrize("features", ["", "x"])
@pytest.mark.parametrize(
    ("job", "options"),
    [
        (dropel.evaluate, EVALUATE),
        (dropel.learn, {**COLUMNS, "delta": 0, "candidates": "constant", "folds": 2}),
        (dropel.check, COLUMNS),
    ],
)
def test_each_job_names_the_mistake(job, options, features):
    log, options = uplift_log(), options | {"features": features}
    assert advice(job(log, **options, propensity="q")) == "give --propensity-of yes."
    assert advice(job(log, **options, propensity="q", propensity_of="yes")) is None


@pytest.mark.parametrize(
    ("propensity", "of", "expected"),
    [
        ("other", None, "give --propensity-of no."),
        ("q", "no", "give --propensity-of yes."),
        ("p", "yes", "leave out --propensity-of."),
        ("p", None, None),
        (0.2, None, "give --propensity-of yes."),
        (0.4, None, None),  # wrong, but under every reading
    ],
)
def test_the_advice_is_the_reading_that_fits(propensity, of, expected):
    log = uplift_log(lambda x: 0.2) if isinstance(propensity, float) else uplift_log()
    assert advice(dropel.check(log, **COLUMNS, propensity=propensity, propensity_of=of)) == expected


@pytest.mark.parametrize("form", ["column", "array", "number"])
def test_the_option_gives_what_the_logged_actions_probability_gives(form):
    log = uplift_log(lambda x: 0.2 if form == "number" else np.clip(0.5 + 0.6 * x, 0, 1))
    given = {"column": "q", "array": log.q.to_numpy(), "number": 0.2}[form]
    found = dropel.evaluate(log, **EVALUATE, propensity=given, propensity_of="yes").to_frame()
    expected = dropel.evaluate(log, **EVALUATE, propensity="p").to_frame()
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("yes", "no", "label"), [(1, 0, "1.0"), (True, False, np.True_), (0, 1, 0)]
)
def test_labels_are_spelt_as_anywhere_else(yes, no, label):
    log = uplift_log()
    log["a"] = np.where(log.a == "yes", yes, no)
    found = dropel.check(log, **COLUMNS, propensity="q", propensity_of=label)
    assert (found.to_dict()["problems"], advice(found)) == ([], None)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"propensity": None}, "--propensity, which is not given"),
        ({}, {"propensity_of": "treated"}, "not an action of the log. Name one of: no, yes"),
        ({}, {"propensity_of": ["yes"]}, "label of one action"),
        ({"a": ["yes", "no", "maybe"] * 100}, {}, "needs two actions, and the log has 3"),
        ({"a": "yes"}, {}, "needs two actions, and the log has 1"),
        ({"q": 1.0}, {}, "'q' gives the logged action no chance"),
        ({"q": 0.0}, {}, "'q' gives the logged action no chance"),
        ({"q": 20}, {}, "above 1"),
        ({}, {"propensity": 1}, "In row .* no chance"),
    ],
)
def test_what_cannot_be_read_so_is_refused(change, options, message):
    options = {"propensity": "q", "propensity_of": "yes"} | options
    with pytest.raises(dropel.InputError, match=message):
        dropel.evaluate(uplift_log(rows=300).assign(**change), **EVALUATE, **options)


def drawn(rng, design, is_mistaken):
    """A log whose rows are independent, copied, weighted, or randomised by cluster."""
    units = {"few clusters": 12, "rare": 150, "near even": 300}.get(design, 1000)
    x = rng.uniform(-1, 1, units)
    chance = {"rare": 0.01, "few clusters": 0.2, "near even": 0.52}.get(
        design, 0.5 + 0.3 * x
    ) + 0 * x
    action, weight = (rng.random(units) < chance) * 1, np.ones(units)
    at = np.repeat(np.arange(units), 1 if design in ("plain", "rare", "thinned") else 20)
    if design == "thinned":  # four in five untreated rows are left out, and the rest stand in
        at, weight = np.flatnonzero(action | (rng.random(units) < 0.2)), 5.0 - 4 * action
    column = chance if is_mistaken else np.where(action, chance, 1 - chance)
    given = (np.zeros((len(at), 0)), action[at], np.zeros(len(at)), column[at], weight[at])
    return Rows(np.arange(len(at)), at, *given)


@pytest.mark.parametrize(
    "design", ["plain", "copied", "thinned", "rare", "few clusters", "near even"]
)
def test_a_right_log_is_left_alone(design):
    rng = np.random.default_rng(1)
    assert sum(bool(check_convention(drawn(rng, design, False), SCHEMA)) for _ in range(150)) <= 1


@pytest.mark.parametrize("design", ["plain", "copied", "thinned", "rare"])
def test_a_mistaken_log_is_named(design):
    rng = np.random.default_rng(2)
    assert sum(bool(check_convention(drawn(rng, design, True), SCHEMA)) for _ in range(40)) >= 36


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chance", "draws", "draws_in_a_cluster", "copies"),
    [(0.01, 100, 1, 1), (0.1, 12, 1, 200), (0.3, 400, 10, 20)],
    ids=["rare", "randomised by cluster", "copies in mixed clusters"],
)
def test_the_true_reading_is_seldom_rejected(chance, draws, draws_in_a_cluster, copies):
    rng, at = np.random.default_rng(3), np.repeat(np.arange(draws), copies)
    given = (np.full(len(at), chance), np.full(len(at), 1 / len(at)), at // draws_in_a_cluster)
    deviates = [_misfit((rng.random(draws) < chance)[at], *given)[0] for _ in range(200)]
    assert np.mean(np.array(deviates) > 3) <= 0.02


def test_copies_within_clusters_add_no_evidence_either_way():
    rng = np.random.default_rng(4)
    for _ in range(20):
        rows = drawn(rng, "plain", True).take(np.arange(150))
        copied = rows.take(np.repeat(np.arange(150), 100))
        assert check_convention(copied, SCHEMA) == check_convention(rows, SCHEMA)


@pytest.mark.slow
def test_a_roughly_calibrated_column_is_named_in_a_large_log():
    log = uplift_log(lambda x: 0.2, rows=40_000)
    assert advice(dropel.check(log, **COLUMNS, propensity=0.22)) == "give --propensity-of yes."
