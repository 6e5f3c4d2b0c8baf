import numpy as np
import pytest

from dropel_tasks.sets.signed import without_negatives


def test_a_negative_mass_is_settled_by_the_gaps_beside_it_and_the_mean_is_kept():
    knots, signed = np.array([0.0, 1.0, 4.0]), np.array([0.6, -0.2, 0.6])
    masses = without_negatives(knots, signed)
    assert masses == pytest.approx([0.45, 0.0, 0.55])
    assert masses @ knots == pytest.approx(signed @ knots)
