"""What the manual says of a saved policy's version, and of `apply --seed`."""

import json

import pandas as pd
import pytest
from learning.logs import ACTIONS, codes, contexts, learn, make_log

import dropel

ITEMS = pd.DataFrame({"arm": ACTIONS, "effort": [3.0, 1.0, 0.0]})


@pytest.mark.parametrize(
    ("options", "version", "draws"),
    [
        ({}, 1, False),
        ({"min_probability": 0.1}, 1, True),
        ({"action_features": ITEMS}, 2, False),
        ({"action_costs": "call=1,mail=1", "budget": 0.25, "policy_features": ""}, 2, True),
        ({"baseline": "uniform", "delta": 2}, 2, True),
    ],
)
def test_the_version_and_whether_the_seed_matters(options, version, draws, tmp_path):
    learn(make_log(300), **options, policy_class="linear").policy.save(path := tmp_path / "p.json")
    assert json.loads(path.read_text())["format_version"] == version
    actions = []
    for seed in (1, 2):
        done = dropel.apply(path, contexts(200), seed=seed, out=tmp_path / "out.csv")
        assert ("unused_option" not in codes(done)) == draws
        actions.append(list(pd.read_csv(tmp_path / "out.csv").action))
    assert (actions[0] != actions[1]) == draws
