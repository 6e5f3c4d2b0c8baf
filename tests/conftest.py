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
