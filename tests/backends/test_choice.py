import math
import socket
import threading

import numpy as np
import pytest

from dropel.backends import choice, open_backend, ray_session
from dropel.runs.size import guess_rows
from dropel_tasks.errors import InputError, RunError


@pytest.mark.parametrize(
    ("cores", "address", "workers", "rows", "expected"),
    [
        (8, None, None, 1_000, ("serial", None)),
        (8, None, None, 1e6, ("processes", 8)),
        (8, None, None, math.inf, ("processes", 8)),
        (512, None, None, 1e6, ("processes", 100)),
        (1, None, None, 1e6, ("serial", None)),
        (8, None, 1, 1e6, ("serial", None)),
        (8, None, 3, 1_000, ("processes", 3)),
        (8, "head:6379", None, 1_000, ("ray", None)),
    ],
)
def test_auto(cores, address, workers, rows, expected, monkeypatch):
    monkeypatch.setattr(choice, "usable_cores", lambda: cores)
    assert choice.choose(address, workers, rows) == expected


def test_rows_are_guessed_for_every_kind_of_log(tmp_path):
    (tmp_path / "day=1").mkdir()
    for name in ("a.csv", "day=1/b.csv"):
        (tmp_path / name).write_bytes(bytes(5000))
    one = guess_rows(tmp_path / "a.csv")
    assert one > 0
    assert guess_rows(tmp_path) == guess_rows(f"{tmp_path}/**/*.csv") == 2 * one
    assert guess_rows([tmp_path / "a.csv", str(tmp_path / "day=1")]) == 2 * one
    assert guess_rows({"n_actions": 3, "action": np.zeros(70)}) == guess_rows(np.zeros(70)) == 70
    assert guess_rows(tmp_path / "absent") == guess_rows(object()) == 0
    assert guess_rows("scheme://bucket/log") == math.inf


@pytest.mark.parametrize("address", ["nowhere", "http://127.0.0.1:8265", "127.0.0.1:port"])
def test_an_address_of_another_form_is_refused(address):
    with pytest.raises(InputError, match="HOST:PORT"), open_backend("ray", address=address):
        pass


@pytest.mark.parametrize("listening", [False, True], ids=["closed port", "another server"])
def test_an_address_with_no_ray_is_named(listening):
    def answer():
        with server.accept()[0] as connection:
            connection.recv(100)
            connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{server.getsockname()[1]}"
        if listening:
            server.listen()
            threading.Thread(target=answer, daemon=True).start()
        with (
            pytest.raises(RunError, match=f"Cannot reach a Ray cluster at {address}"),
            open_backend("ray", address=address),
        ):
            pass


def test_no_private_instance_starts_with_an_untested_ray(monkeypatch):
    monkeypatch.setattr(ray_session, "version_of", lambda package: "2.610.0")
    monkeypatch.setattr(ray_session, "start_python", lambda *_: pytest.fail("Ray was started"))
    with pytest.raises(RunError, match=r"this is Ray 2\.610\.0\. Use the processes backend"):
        ray_session.PrivateInstance(1)
