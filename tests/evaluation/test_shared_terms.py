import pickle
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from dropel_tasks.design import Design
from dropel_tasks.models.basis import Basis, sharing_terms
from dropel_tasks.models.ridge import Linear
from dropel_tasks.models.rules import Rule


def test_equal_bases_share_their_terms_and_others_do_not():
    features, others = np.random.default_rng(0).normal(size=(2, 5000, 1))
    design = Design(np.array([0]), *np.array([[np.nan], [0], [1], [-6], [6]]))
    above = Linear(Basis(design, rules=(Rule(((1, 0.0, True),)),)), np.ones((3, 1)))
    below = replace(above, basis=Basis(design, rules=(Rule(((1, 0.0, False),)),)))
    copies = [pickle.loads(pickle.dumps(one)) for one in (above, above, below, above)]
    asked = list(zip(copies, (features, features, features, others), strict=True))
    alone = [model.predict(rows) for model, rows in asked]

    with patch.object(Basis, "matrix", autospec=True, side_effect=Basis.matrix) as matrix:
        with sharing_terms(features):
            shared = [model.predict(rows) for model, rows in asked]
        assert sum(len(call.args[1]) for call in matrix.call_args_list) == 3 * 5000
    assert np.array_equal(shared, alone)
