"""A Ray Dataset as a log."""

import numpy as np
import pytest
from inputs.reading import COLUMNS, make_frame

import dropel

pytestmark = pytest.mark.slow

POLICIES = {"young": lambda rows: np.where(rows["age"] < 50, "a", "b")}
OPTIONS = {**COLUMNS, "policies": POLICIES, "estimator": "snips", "propensity": "p", "delta": 0.1}


def test_a_dataset_is_read_by_the_workers_and_gives_the_frames_answer(own_ray, monkeypatch):
    import ray.data

    from dropel.backends import ray_data

    def doubled(block):
        return block.assign(gain=2 * block.gain, unused=[[1]] * len(block))

    frame = make_frame(300)
    stored = ray.data.from_pandas([frame[:100], frame[100:]])
    lazy = stored.map_batches(doubled, batch_format="pandas", batch_size=None)
    monkeypatch.setattr(ray_data._BlockRows, "read", lambda *_: pytest.fail("read on the driver"))
    for dataset, rows in ((stored, frame), (lazy, doubled(frame))):
        found = dropel.evaluate(dataset, **OPTIONS).to_frame()
        expected = dropel.evaluate(rows, backend="serial", **OPTIONS).to_frame()
        np.testing.assert_allclose(found[["value", "std_error"]], expected[["value", "std_error"]])
    assert dropel.check(stored, **COLUMNS).to_dict()["rows"] == 300
    with pytest.raises(dropel.InputError, match="no fixed order"):
        dropel.evaluate(lazy, **{**OPTIONS, "propensity": frame.p.to_numpy()})
    with pytest.raises(dropel.InputError, match="backend='ray'"):
        dropel.evaluate(stored, backend="processes", workers=1, **OPTIONS)
