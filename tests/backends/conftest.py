import time

import psutil
import pytest

from dropel.backends import open_backend


@pytest.fixture(scope="module")
def own_ray():
    """One Ray for a module. The backends opened inside it see a Ray that their caller started."""
    with open_backend("ray", workers=2) as owner:
        owner.get(owner.submit("connect", int))
        yield


@pytest.fixture
def wait_until():
    def wait(condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not (found := condition()):
            assert time.monotonic() < deadline, "the condition never held"
            time.sleep(0.05)
        return found

    return wait


@pytest.fixture
def alive():
    def running(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return lambda processes: [process for process in processes if running(process)]
