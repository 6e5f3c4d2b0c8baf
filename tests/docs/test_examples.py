"""Runs each page's `bash` and `python` blocks in order, in one empty folder.

A comment on the line before a fence changes what happens to it. `<!-- file: NAME -->` saves the
block under that name. `<!-- output -->` says that the block is what the one before it printed.
`<!-- exit: N -->` expects that exit code. `<!-- not run: WHY -->` is for what needs an install or
a real cluster, and `<!-- run as: COMMAND -->` names what to run in its place.
"""

import os
import re
import shutil
import subprocess
import sysconfig

import pytest
from docs.manual import PAGES, ROOT, UPDATING, blocks, rewrite

REAL_LOGS = (
    "stroke.csv",
    "email.csv",
    "savings.csv",
    "open_bandit/men_bts.csv",
    "open_bandit/men_items.csv",
    "open_bandit/men_random.csv",
)
RUNNABLE = ("bash", "python")


def wording(text):
    """The text without its figures, whose last digits vary with the machine."""
    return re.sub(r"[-+]?\d[\d.,]*|─+", " ", text).split()


def link_real_logs(code, folder, request):
    for log in REAL_LOGS:
        link = folder / os.path.basename(log)
        if link.name in code and not link.exists():
            link.symlink_to(request.getfixturevalue("shared").resolve() / "data" / log)


def run_bash(block, where):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    stand_in = block.mark.partition("run as: ")[2]
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", stand_in or block.body],
        env=os.environ | {"PATH": path, "PYTHONUTF8": "1"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    expected = int(block.mark.removeprefix("exit: ")) if block.mark.startswith("exit: ") else 0
    assert done.returncode == expected, f"{where} exited with {done.returncode}:\n{done.stderr}"
    return done.stdout


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page.stem == "reference" else pytest.mark.slow)
        for page in PAGES
        if any(block.language in RUNNABLE for block in blocks(page))
    ],
    ids=lambda page: page.stem,
)
def test_the_examples_run(page, tmp_path, monkeypatch, request, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    shutil.copytree(ROOT / "configs", "configs")
    names, printed = {"__name__": "__main__"}, ""
    for position, block in enumerate(blocks(page)):
        where = f"{page.name}:{block.line}"
        if block.mark.startswith("not run: "):
            continue
        if block.mark.startswith("file: "):
            (tmp_path / block.mark.removeprefix("file: ")).write_text(block.body, encoding="utf-8")
        elif block.mark == "output" and UPDATING:
            rewrite(page, position, printed)
        elif block.mark == "output":
            assert wording(block.body) == wording(printed), f"{where}: set DROPEL_UPDATE_DOCS=1"
        elif block.language == "bash":
            link_real_logs(block.body, tmp_path, request)
            printed = run_bash(block, where)
        elif block.language == "python":
            link_real_logs(block.body, tmp_path, request)
            capsys.readouterr()
            exec(compile("\n" * block.line + block.body, page, "exec"), names)
            printed = capsys.readouterr().out
