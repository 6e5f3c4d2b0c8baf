"""How a group that a search found is described."""

import numpy as np
import pytest

from dropel_tasks.data.encoding import Encoding
from dropel_tasks.data.rows import Rows
from dropel_tasks.estimands.groups import Search

ROWS = 6000


@pytest.mark.parametrize(
    ("loses", "conditions"),
    [
        (lambda male, member, size, year: male == 0, {"not male"}),
        (lambda male, member, size, year: (male == 1) & (member == 0), {"male", "member is false"}),
        (lambda male, member, size, year: size == 2, {"size is 2"}),
        (
            lambda male, member, size, year: (year > 1951) & (year <= 1953) & (size > 1),
            {"year is over 1951, up to 1953", "size is over 1"},
        ),
    ],
)
def test_a_group_has_one_plain_condition_for_each_column(loses, conditions):
    index = np.arange(ROWS)
    highs, lows = [2, 2, 5, 1955], [0, 0, 1, 1950]
    features = np.random.default_rng(0).integers(lows, highs, (ROWS, 4)).astype(float)
    rows = Rows(index, index.astype(np.uint64), features, 0 * index, np.zeros(ROWS))
    encoding = Encoding(("male", "member", "size", "year"), (None,) * 4, flags=("member",))
    truth = loses(*features.T)
    words, inside = Search.of(rows, encoding, 2, 0).lowest(np.where(truth, -1.0, 0.2), 0.02)
    assert set(words.split(" and ")) == conditions and (inside == truth).all()
