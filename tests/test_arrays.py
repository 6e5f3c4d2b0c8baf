"""The kinds of arrays are types that mypy tells apart, and sums by group are plain sums."""

import re
from pathlib import Path

import numpy as np
import pytest

from dropel_tasks import arrays
from dropel_tasks.arrays import sum_by

SAMPLE = """
def mean(values: Floats, among: Mask) -> float:
    return float(values[among].mean())

def uses(rewards: Floats, actions: Ints, held: Mask) -> None:
    mean(rewards, held)
    mean(rewards, rewards > 0)
    mean(sum_by(actions, rewards), actions == 1)
    mean(held, held)  # wrong
    mean(rewards, rewards)  # wrong
    mean(rewards, actions)  # wrong
    sum_by(rewards, rewards)  # wrong
    rewards[rewards]  # wrong
"""


def test_mypy_tells_masks_floats_and_integers_apart(tmp_path):
    mypy = pytest.importorskip("mypy.api", reason="the extra 'lint' is not installed")
    text = Path(arrays.__file__).read_text() + SAMPLE
    (tmp_path / "sample.py").write_text(text)
    options = ["--config-file=", "--ignore-missing-imports", f"--cache-dir={tmp_path / 'cache'}"]
    report = mypy.run([*options, "--no-incremental", str(tmp_path / "sample.py")])[0]
    refused = {int(number) for number in re.findall(r":(\d+): error", report)}
    lines = enumerate(text.splitlines(), 1)
    assert refused == {number for number, line in lines if line.endswith("# wrong")}


@pytest.mark.parametrize("shape", [(50,), (50, 3), (0,), (0, 3)])
def test_sums_by_group_are_floats_with_a_place_for_every_group(shape):
    rng = np.random.default_rng(0)
    values, group = rng.normal(size=shape), rng.integers(4, size=shape[0])
    sums = sum_by(group, values, 6)
    assert sums.dtype == float
    np.testing.assert_allclose(sums, [values[group == number].sum(axis=0) for number in range(6)])
