"""What a task graph may rely on, whichever backend runs it."""

import functools
import itertools
import os
import signal
import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import dropel
from dropel.backends import open_backend
from dropel.backends.checkpoints import Checkpoints
from dropel_tasks.errors import InputError, RunError

RAY = pytest.param("ray", marks=pytest.mark.slow)
remote_only = pytest.mark.parametrize("name", ["processes", RAY])


@pytest.fixture(params=["serial", "processes", RAY])
def name(request):
    return request.param


@pytest.fixture
def opened(name, request):
    if name == "ray":
        request.getfixturevalue("own_ray")
    return lambda: open_backend(name, workers=2)


@pytest.fixture
def backend(opened):
    with opened() as backend:
        yield backend


def test_a_graph_gives_what_plain_calls_give(backend):
    def draw(seed):
        return np.random.default_rng(seed).normal(size=(10**seed, 3))

    def total(parts, scale):
        return scale * sum(part.sum(axis=0) for part in parts)

    parts = [backend.submit(f"draw: {seed}", draw, seed) for seed in range(6)]
    scale = backend.submit("scale", float, 2)
    found = backend.get(backend.submit("total", total, parts, scale))

    np.testing.assert_array_equal(found, total(map(draw, range(6)), 2.0))
    assert backend.records[-1].inputs == tuple(range(7))
    backend.get(parts[5])[0] = 0  # the driver may write to what it gets


def test_a_stream_keeps_its_order_and_draws_lazily(backend):
    drawn = []

    def futures():
        for number in range(40):
            drawn.append(number)
            yield backend.submit(f"echo: {number}", lambda n: time.sleep(n % 3 / 200) or n, number)

    stream = backend.stream(futures())
    assert next(stream) == 0
    assert len(drawn) <= 8
    assert list(stream) == list(range(1, 40))


def test_bad_input_passes_through_later_tasks_as_it_is(backend):
    def refuse():
        raise InputError("line 7 has no reward")

    later = backend.submit("later", abs, backend.submit("read: a.csv", refuse))
    with pytest.raises(InputError, match=r"^line 7 has no reward$"):
        backend.get(later)


def test_a_failing_task_stops_the_run_without_waiting_for_others(backend, name):
    with pytest.raises(RunError, match=r"'fit: fold 3' failed: ZeroDivisionError"):
        slow = backend.submit("slow", time.sleep, 0 if name == "serial" else 3600)
        backend.submit("fit: fold 3", lambda: 1 / 0)
        backend.get(slow)


def test_tasks_run_on_one_thread(backend):
    def threads():
        import joblib

        return {pool["num_threads"] for pool in threadpool_info()} | {joblib.effective_n_jobs(-1)}

    backend.get(backend.submit("load", lambda: np.ones(2) @ np.ones(2)))
    assert backend.get(backend.submit("count", threads)) == {1}


def test_a_checkpoint_stands_in_for_its_task(opened, tmp_path):
    def fit(value):
        return {"weights": np.full(3, value)}

    for value in (1.0, 2.0):
        with opened() as backend:
            backend.checkpoints = Checkpoints(tmp_path)
            for scale in (1, 10):
                fitted = backend.submit("fit", fit, scale * value, checkpoint=True)
                total = backend.submit("use", lambda model: model["weights"].sum(), fitted)
                assert backend.get(total) == 3 * scale
        assert backend.records[0].resumed == (value == 2.0)


@remote_only
def test_two_tasks_run_at_once(backend, tmp_path):
    def meet(mine, theirs):
        mine.touch()
        deadline = time.monotonic() + 120
        while not theirs.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return theirs.exists()

    a, b = tmp_path / "a", tmp_path / "b"
    assert all(backend.stream([backend.submit("a", meet, a, b), backend.submit("b", meet, b, a)]))


@remote_only
def test_a_killed_worker_costs_only_its_task(backend, tmp_path):
    def die_once(values):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return values.sum()

    values = backend.submit("make", np.ones, 200_000)
    assert backend.get(backend.submit("sum", die_once, values)) == 200_000
    assert (tmp_path / "died").exists()


@remote_only
def test_a_task_that_always_kills_its_worker_is_named(backend):
    with pytest.raises(RunError, match=r"'score: part-7\.csv' failed: its worker died"):
        backend.get(backend.submit("score: part-7.csv", lambda: os._exit(9)))


@remote_only
def test_an_argument_that_cannot_travel_is_refused(backend):
    with pytest.raises(InputError, match="cannot be sent to a worker"):
        backend.submit("policy", id, threading.Lock())


@remote_only
def test_tasks_see_the_real_home_and_a_late_path(backend, tmp_path, monkeypatch):
    (tmp_path / "late_module.py").write_text("import os\ndef home(): return os.environ['HOME']")
    monkeypatch.syspath_prepend(tmp_path)
    from late_module import home

    assert backend.get(backend.submit("home", home)) == os.environ["HOME"]


@pytest.mark.slow
def test_a_ray_that_the_caller_started_stays_up(own_ray):
    import ray

    kept = ray.put("the caller's")
    with open_backend("ray") as backend:
        assert backend.get(backend.submit("abs", abs, -1)) == 1
    assert ray.get(kept) == "the caller's"
    with pytest.raises(InputError, match="already connected"), open_backend("ray", address="x:1"):
        pass


@pytest.mark.slow
def test_workers_limits_a_job_on_a_larger_cluster(own_ray):
    def busy():
        started = time.monotonic()
        time.sleep(0.3)
        return started, time.monotonic()

    with open_backend("ray", workers=1) as backend:
        spans = sorted(backend.stream([backend.submit("busy", busy) for _ in range(5)]))
    assert all(earlier[1] <= later[0] for earlier, later in itertools.pairwise(spans))


@pytest.mark.slow
def test_the_private_instance_uses_loopback_alone(own_ray):
    import ipaddress

    import psutil

    hosts = {
        ipaddress.ip_address(end.ip.removeprefix("::ffff:"))
        for process in [psutil.Process(), *psutil.Process().children(recursive=True)]
        if process.status() != psutil.STATUS_ZOMBIE
        for connection in process.net_connections()
        for end in (connection.laddr, connection.raddr)
        if end
    }
    assert hosts
    assert all(host.is_loopback for host in hosts), hosts


def figures(value):
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [figure for item in items for figure in figures(item)]
    return [value]


@pytest.fixture(scope="module")
def every_job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    dropel.simulate("paper", rows=1500, days=2, environments=2, out=folder / "log")
    log = {"log": folder / "log", "action": "action", "reward": "reward", "features": "x*"}
    log |= {"folds": 2}

    @functools.cache
    def run(name):
        from sklearn.ensemble import RandomForestClassifier

        where = {"backend": name, "workers": 1 if name == "serial" else 2}
        unseeded = RandomForestClassifier(5, min_samples_leaf=50, n_jobs=-1)
        policies = {"target": "probs:pi_", "rule": lambda rows: (rows["x1"] > 0).astype(int)}
        results = [
            dropel.evaluate(
                **log, **where, policies=policies, delta=0.1, propensity_model=unseeded
            ),
            dropel.calibrate(**log, **where, by="site", backtest=True),
            dropel.learn(**log, **where, delta=0.1, policy_class="linear", restarts=2),
        ]
        dropel.apply(results[-1].policy, log["log"], out=folder / "actions.csv", **where)
        applied = np.loadtxt(folder / "actions.csv", delimiter=",", skiprows=1).tolist()
        return figures([*(result.to_dict() for result in results), applied])

    return run


@pytest.mark.slow
@remote_only
def test_every_job_gives_the_serial_result(name, opened, every_job):
    assert every_job(name) == pytest.approx(every_job("serial"), abs=1e-9)
