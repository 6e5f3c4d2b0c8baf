import re

import pytest
from docs.manual import FENCED, PAGES, ROOT, blocks, read


def prose(page):
    return FENCED.sub("", read(page))


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        linked = page.parent / path if path else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), target


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_example_escapes_the_test_by_its_fence(page):
    assert not [b.line for b in blocks(page) if b.language in ("", "sh", "shell", "py")]


def test_the_readme_lists_every_page():
    readme = read(ROOT / "README.md")
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme]


def test_the_code_map_names_every_package():
    text = read(ROOT / "docs/code-map.md")
    packages = [*ROOT.glob("pipeline/dropel/*/__init__.py"), *ROOT.glob("tasks/*/*/__init__.py")]
    assert not [path.parent.name for path in packages if f"`{path.parent.name}/`" not in text]


def test_each_measured_table_names_the_command_that_writes_it():
    text = read(ROOT / "docs/evidence.md")
    for section in re.split(r"^## ", text, flags=re.M):
        for mark in re.finditer(r"<!-- table: (.+) -->", section):
            before = " ".join(section[: mark.start()].split())
            module, words = re.findall(r"`python -m benchmarks\.(\w+)([^`]*)`", before)[-1]
            # A module that writes several tables either names this one, or is told which it is.
            source, kind = read(ROOT / f"benchmarks/{module}.py"), mark[1].split()[-1]
            is_chosen = module in ("evidence", "learning_study")
            assert kind in words.split() if is_chosen else f'"{mark[1]}"' in source, mark[1]


def test_no_measured_row_rests_on_one_log():
    for table in re.findall(
        r"^\| World \| Logs \|.*\n.*\n((?:\|.*\n)+)", read(ROOT / "docs/evidence.md"), re.M
    ):
        assert min(int(row.split("|")[2]) for row in table.splitlines()) >= 3
