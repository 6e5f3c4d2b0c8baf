"""Lays the pages out in Chromium, at the widths of a small phone and of a laptop."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest
from report.drawings import STORY

from dropel.report import render
from dropel.report.page import _templates

pytestmark = pytest.mark.slow

WIDTHS = (340, 1280)
FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
)
BROKEN = """<main><div class="answer"></div><p style="width: 2000px">wide</p>
<svg><text y="20">one</text><text y="20">two</text></svg></main>"""

MEASURE = """
function measure(frame) {
  const page = frame.contentDocument, width = page.documentElement.clientWidth;
  page.querySelectorAll("details").forEach(details => details.open = true);
  const collisions = [];
  for (const chart of page.querySelectorAll("svg")) {
    const labels = [...chart.querySelectorAll(":scope > text")];
    const boxes = labels.map(label => label.getBoundingClientRect());
    boxes.forEach((a, at) => {
      const hits = b => a.left < b.right && b.left < a.right && a.top < b.bottom - 3
        && b.top < a.bottom - 3;
      if (a.left < 0 || a.right > width || boxes.slice(0, at).some(hits))
        collisions.push(labels[at].textContent);
    });
  }
  return {
    overflow: page.documentElement.scrollWidth - width,
    answerTop: page.querySelector(".answer").getBoundingClientRect().top,
    text: page.body.innerText,
    collisions,
  };
}
onload = () => {
  const found = Object.fromEntries([...document.querySelectorAll("iframe")].map(
    frame => [frame.title, measure(frame)]));
  document.body.textContent = JSON.stringify(found);
};
"""


@pytest.fixture(scope="module")
def layouts(results, tmp_path_factory):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        (pytest.fail if os.environ.get("DROPEL_REQUIRE_BROWSER") else pytest.skip)("no Chromium")
    pages = {kind: render(result.to_dict()) for kind, result in results.items()}
    bare = {"warnings": [], "pressing": [], "gates": []}
    pages["charts"] = _templates().get_template("page.html").render(story=STORY, **bare)
    frames = "".join(
        f'<iframe title="{kind} {width}" width="{width}" srcdoc="{html.escape(page)}"></iframe>'
        for kind, page in (pages | {"broken": BROKEN}).items()
        for width in WIDTHS
    )
    folder = tmp_path_factory.mktemp("browser")
    harness = folder / "frames.html"
    harness.write_text(
        f'<!doctype html><meta charset="utf-8"><script>{MEASURE}</script><body>{frames}', "utf-8"
    )
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    profile = f"--user-data-dir={folder / 'profile'}"
    command = [browser, *FLAGS, *as_root, profile, "--hide-scrollbars", "--dump-dom"]
    done = subprocess.run(
        [*command, harness.as_uri()], capture_output=True, encoding="utf-8", timeout=300, check=True
    )
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", done.stdout, re.S)[1]))


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("kind", ["one", "twenty", "learn", "calibrate", "history", "charts"])
def test_a_page_fits_and_opens_with_its_answer(layouts, kind, width):
    layout = layouts[f"{kind} {width}"]
    assert layout["overflow"] == 0
    assert layout["collisions"] == []
    assert layout["answerTop"] < 220
    assert "<script>alert(1)</script>" in layout["text"]


def test_the_measurements_see_a_broken_page(layouts):
    layout = layouts[f"broken {WIDTHS[0]}"]
    assert layout["overflow"] > 0 and layout["collisions"] == ["two"]
