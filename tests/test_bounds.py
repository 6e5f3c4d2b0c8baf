"""A new release of a library must not break a fresh install."""

import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from dropel.backends.ray_session import TESTED_RAY

ROOT = Path(__file__).parents[1]
# What dropel uses of each library, beyond what its documentation promises.
UNPROMISED = {
    "ray": "two internals, and the settings that keep a private instance on loopback",
    "deltalake": "a table's storage options, and the columns of its list of files",
    "pyiceberg": "its classes for tables, manifests and files, which change before 1.0",
    "lightgbm": "its logger and its layout, with a plain import to fall back on",
}


def allowed(name):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needs = map(Requirement, [*project["dependencies"], *extras["delta"], *extras["iceberg"]])
    return next(need.specifier for need in needs if need.name == name)


def test_pip_installs_only_a_ray_that_dropel_will_start():
    releases = [f"{major}.{minor}" for major in (2, 3) for minor in range(200)]
    assert tuple(allowed("ray").filter(releases)) == TESTED_RAY


@pytest.mark.parametrize("name", UNPROMISED)
def test_a_library_whose_internals_are_used_has_an_upper_bound(name):
    assert "999" not in allowed(name)


def test_no_other_librarys_private_modules_are_imported():
    files = [file for folder in ("pipeline", "tasks") for file in (ROOT / folder).rglob("*.py")]
    private = re.compile(r"^\s*(?:from|import) (?!dropel)(\w+)(?:\.\w+)*(?:\.| import )_", re.M)
    assert {name for file in files for name in private.findall(file.read_text())} <= {*UNPROMISED}
