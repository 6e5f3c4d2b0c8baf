"""A policy that was learned with --available keeps to what is on offer, or says that it cannot."""

import pytest
from items.shop import Shop

import dropel

SHOP = Shop(visits=300, items=6, most=3)


@pytest.fixture(scope="module", params=["mlp", "tree"])
def policy(request, tmp_path_factory):
    out = tmp_path_factory.mktemp("policy")
    dropel.learn(
        SHOP.wide(), action="item", reward="sale", propensity="chance", features=["age", "mood"],
        action_features=SHOP.table(), available="has_", policy_class=request.param, delta=0,
        candidates=["plug-in"], folds=2, backend="serial", out=out,
    )  # fmt: skip
    return dropel.load_policy(out)


def test_leaving_out_what_is_on_offer_is_warned_of(policy, tmp_path):
    for given, expected in (({}, ["all_on_offer"]), ({"available": "has_"}, [])):
        result = dropel.apply(
            policy, SHOP.wide(), out=tmp_path / "o.csv", backend="serial", **given
        )
        assert [one["code"] for one in result.to_dict()["warnings"]] == expected
    with pytest.warns(UserWarning, match="has_"):
        policy.predict(SHOP.wide())


def test_a_frame_of_offers_goes_by_its_names(policy):
    log, order = SHOP.wide(), [2, 0, 1, 5, 3, 4]
    expected, flags = policy.predict(log, SHOP.offered), log.filter(like="has_")
    assert (policy.predict(log, flags.iloc[:, order]) == expected).all()
    assert (policy.predict(log, flags.set_axis([*"fedcba"], axis=1)) == expected).all()
