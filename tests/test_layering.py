"""Imports point one way, and the heavy ones wait until they are needed."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

from dropel.settings.catalog import JOBS

ROOT = Path(__file__).parents[1]
HEAVY = {"lightgbm", "matplotlib", "numpy", "pandas", "pyarrow", "ray", "scipy", "sklearn"}


def imported_by(source):
    """The top-level packages that any statement imports, inside functions too."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.add(node.module)
    return {name.split(".")[0] for name in names}


def importers(folder, packages):
    files = list((ROOT / folder).rglob("*.py"))
    assert files
    return {
        path.relative_to(ROOT).as_posix()
        for path in files
        if imported_by(path.read_text(encoding="utf-8")) & packages
    }


def loaded_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stderr.split())


def test_the_scan_sees_imports_inside_functions():
    assert imported_by("def f():\n from ray.util import x\n import a.b") == {"ray", "a"}


def test_tasks_know_no_driver_ray_terminal_or_config():
    assert not importers("tasks", {"dropel", "ray", "rich", "click", "yaml", "pydantic"})


def test_only_the_ray_backend_imports_ray():
    found = importers("pipeline", {"ray"})
    assert found
    assert all(path.startswith("pipeline/dropel/backends/ray") for path in found), found


def test_only_the_command_line_knows_click():
    assert all("/cli/" in path for path in importers("pipeline", {"click"}))


@pytest.mark.parametrize(
    ("arguments", "code"),
    [([[command, "--help"] for command in [*JOBS, "run"]], 0), ([["evaluate", "x", "--oops"]], 2)],
    ids=["help", "usage error"],
)
def test_help_and_usage_errors_load_nothing_heavy(arguments, code):
    calls = f"from dropel.cli import invoke\nassert all(invoke(a) == {code} for a in {arguments})"
    assert not loaded_after(calls) & HEAVY


def test_importing_the_package_loads_no_dependency():
    assert not loaded_after("import dropel") & (HEAVY | {"pydantic", "click"})


def test_the_models_of_results_load_nothing_heavy_and_no_other_part_of_the_driver():
    loaded = loaded_after("import dropel.schema")
    others = {name.split(".")[1] for name in loaded if name.startswith("dropel.")}
    assert not loaded & HEAVY
    assert others == {"schema", "support"}


def test_drawing_a_report_loads_nothing_heavy():
    fixture = ROOT / "tests/fixtures/result_v1.json"
    code = f"import json, dropel.report as r; r.render(json.load(open({str(fixture)!r}, 'rb')))"
    assert not loaded_after(code) & HEAVY
