import ast
import re

from docs.manual import ROOT, read

from dropel_tasks.errors import SOUNDNESS_CODES

SOURCES = [*ROOT.glob("pipeline/**/*.py"), *ROOT.glob("tasks/**/*.py")]


def codes_in(source):
    """A code is the first argument of a Notice, or is yielded beside its message to become one."""
    for node in ast.walk(ast.parse(source)):
        first = None
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Notice" and node.args:
            first = node.args[0]
        elif isinstance(node, ast.Yield) and isinstance(node.value, ast.Tuple):
            first = node.value.elts[0] if "Notice(*" in source else None
        if isinstance(first, ast.Constant):
            yield first.value
        elif isinstance(first, ast.JoinedStr):
            yield "".join(p.value if isinstance(p, ast.Constant) else r"\w+" for p in first.values)


def test_troubleshooting_explains_every_warning_and_no_other():
    raised = {code for path in SOURCES for code in codes_in(read(path))}
    explained = set(re.findall(r"^\| `(\w+)` \|", read(ROOT / "docs/troubleshooting.md"), re.M))
    assert not [code for code in raised if not any(re.fullmatch(code, e) for e in explained)]
    text = "".join(map(read, SOURCES))
    unraised = [e for e in explained if not any(re.fullmatch(pattern, e) for pattern in raised)]
    assert not [e for e in unraised if f'"{e}"' not in text]  # some begin as a log's Problem


def test_troubleshooting_lists_the_warnings_about_soundness():
    page = read(ROOT / "docs/troubleshooting.md")
    listed = re.search(r"\*about soundness\*.*?\n\n", page, re.S)[0]
    assert set(re.findall(r"`(\w+)`", listed)) == SOUNDNESS_CODES
    assert all(f"| `{code}` |" in page for code in SOUNDNESS_CODES)
