"""What a long log may give away of its choices: by a column, or by the order of its rows."""

import numpy as np
import pytest
from items.shop import FEATURES, LONG, Shop

import dropel

SHOP = Shop(visits=400)
LOG = SHOP.long()
NOISY = LOG["sale"] + np.random.default_rng(0).normal(0, 0.5, len(LOG))
REVEALS, LEAKS = {"feature_reveals_action"}, {"feature_leaks_reward"}
COLUMNS = {
    "zero unless chosen": (NOISY.fillna(0), REVEALS),
    "a rare event": ((NOISY > 1).astype(int), REVEALS),
    "a word unless chosen": (LOG["item"].where(LOG["shown"] == 1, "none"), REVEALS),
    "the place on the page": ((2 + LOG.groupby("visit").cumcount()) ** (1 - LOG["shown"]), REVEALS),
    "empty unless chosen": (LOG["price"].where(LOG["shown"] == 1), REVEALS),
    "empty if chosen": (LOG["price"].where(LOG["shown"] == 0), REVEALS),
    "the reward": (LOG["sale"].fillna(LOG["style"]), LEAKS),
    "the logger's own score": (LOG["chance"], set()),
    "a rare flag": ((LOG["price"] > 1).astype(int), set()),
    "nothing": (LOG["price"] * np.nan, set()),
}


@pytest.mark.parametrize("propensity", ["chance", None])
@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_that_gives_the_choice_away_is_named(kind, propensity):
    column, expected = COLUMNS[kind]
    given = LONG | {"features": [*FEATURES, "extra"], "propensity": propensity, "estimator": "ips"}
    result = dropel.evaluate(LOG.assign(extra=column), policies=["uniform"], delta=0, **given)
    found = [one for one in result.to_dict()["warnings"] if one["code"] in REVEALS | LEAKS]
    assert {one["code"] for one in found} == expected
    assert all("'extra'" in one["message"] for one in found)


@pytest.mark.slow
def test_a_tie_does_not_go_to_the_row_that_is_listed_first():
    log = LOG.assign(item=LOG["item"] + LOG["visit"].astype(str), dear=LOG["price"] > 0)
    given = LONG | {"features": ["age", "dear"], "delta": 0, "folds": 2}
    first, last = (
        log.sort_values(["visit", "shown"], ascending=[True, up]) for up in (False, True)
    )
    policy = dropel.learn(first, candidates=["plug-in"], **given).policy
    assert (policy.predict(first) == policy.predict(last)).all()
    found = [dropel.evaluate(one, policies={"new": policy}, **given) for one in (first, last)]
    values = [one.to_dict()["estimates"][0]["value"] for one in found]
    assert values[0] == pytest.approx(values[1])


def test_code_is_given_a_decisions_rows_in_the_order_of_the_log():
    policies = {"code": lambda rows: -rows.groupby("visit").cumcount(), "column": "scores:top"}
    given = LONG | {"features": FEATURES, "estimator": "ips", "delta": 0}
    log = LOG.assign(top=-LOG.groupby("visit").cumcount())
    code, column = dropel.evaluate(log, policies=policies, **given).to_dict()["estimates"]
    assert code["value"] == pytest.approx(column["value"])
