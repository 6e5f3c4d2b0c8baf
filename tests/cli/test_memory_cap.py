"""A process with little memory refuses small files that unpack to gigabytes, and reads big logs."""

import json
import os
import re
import subprocess
import sys
import zipfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

pytestmark = pytest.mark.slow

# The cap is set after the imports, whose address space depends on the machine.
CAPPED = """
import contextlib, io, json, resource, sys
import psutil
import dropel.jobs.calibration.job, dropel.jobs.check, dropel.jobs.learning.job, dropel.runner
import scipy.interpolate, scipy.optimize, scipy.sparse, scipy.special
from dropel.cli import invoke

cap = psutil.Process().memory_info().vms + (1 << 30)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
with contextlib.suppress(MemoryError):
    bytearray(2 << 30)
    sys.exit("the cap does not hold")
for command in json.loads(sys.argv[1]):
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        code = invoke(command)
    print(json.dumps([code, " ".join(said.getvalue().split())]))
"""
# Each thread and each pool of an allocator reserves address space that it never uses.
LEAN = {"OMP_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
COLUMNS = ("--action", "arm", "--reward", "gain", "--features", "", "--backend", "serial")


def capped(commands):
    """Each command's exit code, and what it said."""
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, json.dumps(commands)],
        capture_output=True,
        text=True,
        env=os.environ | LEAN,
    )
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def swollen(start, filler):
    """Compressed text: `start`, and then 4 GB of `filler`."""
    start, block = (
        pa.compress(text.encode(), "zstd", asbytes=True)
        for text in (start, filler * ((4 << 20) // len(filler)))
    )
    return start + block * 1024


def aliases(step):
    levels = (step.replace("_", ", ".join([f"*a{n}"] * 9)) for n in range(13))
    text = "".join(f"a{n}: &a{n} {level}\n" for n, level in enumerate(levels, 1))
    return f"a0: &a0 {{x: y}}\n{text}".encode()


def far_cell(frame, path):
    frame.head(2).to_excel(path, index=False)
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, data in parts.items():
            new.writestr(name, data.replace(b'r="C3"', b'r="XFD1048576"'))
    return path.read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
def test_input_past_a_limit_is_refused_under_a_memory_cap(folder, frame):
    record = '{"arm":"a","gain":1}\n'
    many_actions = "arm,gain\n" + "".join(f"{n},1\n" for n in range(100_000))
    cases = {
        "list.yaml": (aliases("[_]"), "past 20,000 values"),
        "merge.yaml": (aliases("{<<: [_]}"), "past 20,000 values"),
        "deep.yaml": (b"a: " + b"[" * 900_000, "nested more than"),
        "large.yaml": (b"", "larger than"),
        "header.zst": (swollen("arm,gain", ",x"), "limit"),
        "field.zst": (swollen("arm,gain\na,1\n", "a"), "limit of 16 MB"),
        "quote.zst": (swollen('arm,gain\na,1\n"', "a\n"), "quotation mark|limit of 16 MB"),
        "record.zst": (swollen(record + '{"x":"', "a"), "limit of 16 MB"),
        "event.zst": (swollen("1:0:0.5 | a\n1:0:0.5 |", " a"), "limit of 16 MB"),
        "deep.jsonl": ((record + '{"x":' + "[" * 10**6 + "]" * 10**6 + "}").encode(), "nested"),
        "actions.csv": (many_actions.encode(), "5,000"),
        "far.xlsx": (far_cell(frame, folder / "far.xlsx"), "stray_cells"),
    }
    for name, (content, _) in cases.items():
        (folder / name).write_bytes(content)
    os.truncate("large.yaml", 4 << 30)
    commands = [
        ("run", name) if name.endswith(".yaml") else ("check", name, *COLUMNS) for name in cases
    ]
    for (name, (_, words)), (code, said) in zip(cases.items(), capped(commands), strict=True):
        assert code == 2 and re.search(words, said), (name, said)


@pytest.fixture
def large_log(folder):
    """The folder `log`, in which action 1 gains 1. Gives the number of its rows."""
    rng, rows, files, width = np.random.default_rng(0), 100_000, 46, 30
    kind = rng.integers(8, size=rows)  # so few that the copies leave models nothing to memorise
    columns = {f"x{at}": rng.integers(2, size=8)[kind] for at in range(width)}
    site, arm = np.minimum(rng.integers(1000, size=rows), 500), rng.integers(2, size=rows)
    columns |= {"site": site, "arm": arm, "gain": arm + site % 2 + rng.integers(2, size=rows)}
    pq.write_table(pa.table(columns), "part.parquet")
    os.mkdir("log")
    for at in range(files):
        os.link("part.parquet", f"log/{at}.parquet")
    assert 8 * rows * files * width > 1 << 30  # as the models read it
    return rows * files


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
def test_calibrate_runs_on_a_log_larger_than_the_cap(folder, large_log):
    command = (
        "calibrate log --action arm --reward gain --features x* --propensity 0.5 --by site "
        "--policy new=always:1 --policy old=always:0 --baseline old --estimator snips "
        "--min-rows 1000000 --backend serial --json --quiet --out found"
    )
    ((code, said),) = capped([command.split()])
    assert code == 0, said
    result = json.loads((folder / "found" / "result.json").read_text(encoding="utf-8"))
    assert [one["environment"] for one in result["shifts"]] == ["500"]
    gain = result["forecasts"][-1]
    assert gain["environments"] == 501 and 0.6 < gain["bound"] < 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
def test_learn_and_apply_run_on_a_log_larger_than_the_cap(folder, large_log):
    commands = (
        "learn log --action arm --reward gain --features x* --propensity 0.5 --delta 0.05 "
        "--backend serial --out found",
        "apply found log --backend serial --out actions.parquet",
    )
    for code, said in capped([command.split() for command in commands]):
        assert code == 0, said
    result = json.loads((folder / "found" / "result.json").read_text(encoding="utf-8"))
    assert result["rows"] == large_log and len(result["learning"]["columns"]) > 25
    actions = pq.read_table("actions.parquet", columns=["action"])["action"].to_numpy()
    assert len(actions) == large_log and actions.min() == 1
