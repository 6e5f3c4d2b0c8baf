import random

import pytest

from dropel.backends import TaskRecord, open_backend
from dropel.runs.timings import critical_path, summarize


def test_span_and_projection_of_a_known_graph():
    """Four fits of 10 s between a read and a sum of 1 s each."""
    with open_backend("processes", workers=1) as backend:
        backend.records = [
            TaskRecord(0, "read", 1, (), 0),
            *(TaskRecord(k, f"fit: fold {k}", 10, (0,), 0) for k in range(1, 5)),
            TaskRecord(5, "sum", 1, (1, 2, 3, 4), 0),
        ]
        summary = summarize(backend, wall_seconds=50, thread_seconds=2)
    assert (summary["work_seconds"], summary["span_seconds"]) == (42, 12)
    assert summary["critical_path"] == ["read", "fit: fold 1", "sum"]
    on_eight = {"cores": 8, "seconds": 2 + 12 + 30 / 8, "speed_up": 44 / 17.75}
    assert summary["projection"]["speed_ups"][0] == pytest.approx(on_eight)


@pytest.mark.parametrize("seed", range(20))
def test_the_span_is_the_finish_on_unlimited_cores(seed):
    rng = random.Random(seed)
    records, awaited, finish, driver_clock = [], [], [], 0.0
    for task in range(30):
        if task and rng.random() < 0.3:
            awaited.append(rng.randrange(task))
            driver_clock = max(driver_clock, finish[awaited[-1]])
        inputs = tuple(rng.sample(range(task), min(task, rng.randrange(3))))
        records.append(TaskRecord(task, "task", rng.random(), inputs, len(awaited)))
        finish.append(max([driver_clock, *(finish[i] for i in inputs)]) + records[-1].seconds)
    span = sum(record.seconds for record in critical_path(records, awaited))
    assert span == pytest.approx(max(finish))


def test_waiting_for_a_result_is_a_dependency_but_a_stream_is_not():
    with open_backend() as backend:
        backend.get(backend.submit("first", int))
        list(backend.stream(backend.submit(f"shard: {k}", int) for k in range(9)))
    path = critical_path(backend.records, backend.awaited)
    assert [record.stage for record in path] == ["first", "shard"]
