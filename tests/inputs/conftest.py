import pytest
from inputs.reading import make_frame

from dropel_tasks.data import limits


@pytest.fixture
def frame():
    return make_frame()


@pytest.fixture
def small_shards(monkeypatch):
    """Shards of a few rows, so that a small file behaves as a large one does."""
    monkeypatch.setattr(limits, "SHARD_ROWS", 7)
    monkeypatch.setattr(limits, "LARGE_SHARD_ROWS", 7)
