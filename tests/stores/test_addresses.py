"""URIs, and the choice between trying again and giving up. These need no server."""

import errno
from pathlib import Path

import pytest

import dropel
from dropel_tasks.data.formats.file import File
from dropel_tasks.errors import InputError, RunError
from dropel_tasks.stores.addresses import address_of
from dropel_tasks.stores.faults import retrying


@pytest.mark.parametrize(
    ("uri", "store", "path"),
    [
        ("s3://b/a b/é%3A#1.csv", "s3://b/", "a b/é%3A#1.csv"),
        ("s3://b/part-?.csv", "s3://b/", "part-?.csv"),
        ("s3://b/d=0?/h=1?region=x&scheme=http", "s3://b/?region=x&scheme=http", "d=0?/h=1"),
        ("s3a://b?region=x", "s3://b/?region=x", ""),
        ("s3://k:12/a+b@c@b/me@x/f", "s3://k:12%2Fa%2Bb%40c@b/", "me@x/f"),
        ("s3://k:a%2Fb@b/f", "s3://k:a%2Fb@b/", "f"),
        ("s3://b/10:00/me@x/f", "s3://b/", "10:00/me@x/f"),
        ("hdfs://host:8020/me@x/f", "hdfs://host:8020/", "me@x/f"),
        ("abfs://box@account.example/f", "abfs://box@account.example/", "f"),
    ],
)
def test_a_uri_is_taken_apart(uri, store, path):
    address = address_of(uri)
    assert (address.store, address.path) == (store, path)
    assert "k:" not in address.name + repr(address)


def test_a_uri_that_path_has_spoilt_is_not_taken_for_a_folder():
    with pytest.raises(InputError, match="Give it as text"):
        dropel.history(Path("s3://bucket/runs"))


@pytest.mark.parametrize(
    "message",
    [
        "When reading key 'permission denied.csv': AWS Error UNKNOWN",
        "AWS Error SERVICE_UNAVAILABLE during GetObject operation: authorization is down",
        "AWS Error UNKNOWN (HTTP status 502) during GetObject operation: upstream does not exist",
    ],
)
def test_the_words_of_a_key_or_a_gateway_do_not_make_a_fault_a_refusal(message, monkeypatch):
    def request():
        raise OSError(message)

    monkeypatch.setenv("DROPEL_RETRY_SECONDS", "0")
    with pytest.raises(RunError, match="keeps failing"):
        retrying("s3://b/f", request)


@pytest.mark.parametrize(("code", "kind"), [(errno.ESTALE, RunError), (errno.EACCES, InputError)])
def test_a_failing_mount_is_not_bad_input(code, kind):
    with pytest.raises(kind), File("log", __file__, 1, 0).open():
        raise OSError(code, "no")
