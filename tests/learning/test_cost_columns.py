"""Costs that vary by row must be known before the action."""

import numpy as np
import pandas as pd
import pytest
from learning.logs import codes, learn

import dropel

ROWS = 1200
JOB = {"features": "x", "propensity": "p", "action_costs": "columns:c_", "budget": 1}
JOB |= {"policy_class": "tree", "delta": 0}


def vouchers(chance=lambda price: 0.5 + 0 * price):
    """A voucher's price is 0 where x is low, and else varies."""
    rng = np.random.default_rng(0)
    x, luck = rng.normal(size=ROWS), rng.random(ROWS)
    price = (x > -0.3) * rng.uniform(3, 7, ROWS)
    given = rng.random(ROWS) < chance(price)
    return pd.DataFrame(
        {
            "x": x, "luck": luck, "given": given, "arm": np.where(given, "voucher", "none"),
            "p": np.where(given, chance(price), 1 - chance(price)), "c_none": 0.0,
            "c_voucher": price, "r": given * (0.5 + x) + rng.normal(size=ROWS),
        }
    )  # fmt: skip


@pytest.mark.parametrize(
    ("filler", "redeemed", "options"),
    [
        (0, 1, {}),
        (0, 0.15, {"propensity": None}),
        (99, 1, {"shift": "contexts", "baseline": "always:none"}),
        (np.nan, 1, {}),
        (np.nan, 1, {"drop_bad_rows": True}),
    ],
)
def test_a_cost_that_is_logged_only_where_it_was_paid_is_refused(filler, redeemed, options):
    log = vouchers()
    log["c_voucher"] = log.c_voucher.where(log.given & (log.luck < redeemed), filler)
    with pytest.raises(dropel.InputError, match="c_voucher"):
        learn(log, **JOB | options)


def test_so_is_one_that_only_the_chosen_row_of_a_long_log_has():
    log = vouchers().reset_index()
    long = pd.concat(log.assign(arm=one, took=log.arm == one) for one in ("none", "voucher"))
    long["paid"] = long.c_voucher * (long.took & long.given)
    options = {"decision": "index", "chosen": "took", "action_costs": "columns:paid"}
    with pytest.raises(dropel.InputError, match="'paid' is 0 in 100%"):
        learn(long, **JOB | options | {"policy_class": "linear"})


def test_a_few_stray_figures_do_not_hide_it():
    log = vouchers()
    log["c_voucher"] *= log.given | (log.luck < 0.05)
    [warning] = [w for w in learn(log, **JOB).to_dict()["warnings"] if "c_voucher" in w["message"]]
    assert warning["code"] == "feature_reveals_action"


@pytest.mark.parametrize("propensity", ["p", None])
def test_a_logger_that_follows_the_costs_raises_no_alarm(propensity):
    log = vouchers(lambda price: np.where(price > 0, 0.85, 0.15))
    assert "feature_reveals_action" not in codes(learn(log, **JOB | {"propensity": propensity}))
