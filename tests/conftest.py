import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of real logs and reference values, which is kept beside the checkout."""
    folder = Path(os.environ.get("DROPEL_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        reason = f"the real logs are not at {folder}; set DROPEL_SHARED"
        if os.environ.get("DROPEL_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def s3_port():
    from stores.servers import running_server

    with running_server() as port:
        yield port


@pytest.fixture
def store(s3_port, monkeypatch):
    """An empty folder on a real S3 server. No client is left to look for a cloud or its keys."""
    from stores.servers import new_store

    with new_store(s3_port) as store:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
        for name, value in store.environment.items():
            monkeypatch.setenv(name, value)
        yield store
