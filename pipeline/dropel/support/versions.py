"""The versions of everything that a result depends on."""

import functools
import hashlib
import platform
from pathlib import Path

import dropel_tasks

_PACKAGES = ("dropel", "numpy", "scipy", "lightgbm", "scikit-learn", "pyarrow", "pandas")


@functools.cache
def version_of(package: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"


@functools.cache
def versions() -> dict[str, str]:
    found = {package: version_of(package) for package in _PACKAGES}
    return {**found, "python": platform.python_version(), "dropel_source": _source_digest()}


def _source_digest() -> str:
    """Two installs from git can share a version number and differ in their code."""
    digest = hashlib.sha256()
    for package in (Path(__file__).parents[1], Path(dropel_tasks.__file__).parent):
        for file in sorted(package.rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]
