import html
import io
import json
import re
from html.parser import HTMLParser
from pathlib import Path

import pytest

import dropel
from dropel.report import render

ROOT = Path(__file__).parents[2]
KINDS = ["one", "twenty", "learn", "calibrate", "history"]
MARKUP = "<script>alert(1)</script>"


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("kind", KINDS)
def test_labels_stay_text_and_nothing_is_fetched(results, kind):
    for page in (render(results[kind].to_dict()), results[kind]._repr_html_()):
        parsed = Parsed(page)
        assert MARKUP in parsed.text and "table" in parsed.tags
        assert not parsed.tags & {"script", "img", "b", "i", "u"}
        assert set(parsed.addresses) <= {"data:,"} and "url(" not in page


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_plot_can_be_drawn_whatever_the_labels(results, kind):
    figure = results[kind].plot()
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert all(panel.lines for panel in figure.axes)


def test_the_plot_holds_the_estimates(results):
    line = results["one"].plot().axes[0].lines[0]
    table = results["one"].to_frame()
    assert list(line.get_xdata()) == list(table["delta"])
    assert list(line.get_ydata()) == list(table["value"])


def test_every_warning_is_on_the_page_above_the_charts(results):
    document = results["twenty"].to_dict()
    top = Parsed(render(document).partition("<section>")[0]).text.replace("\xa0", " ")
    assert len(document["warnings"]) > 6
    assert all(warning["message"] in top for warning in document["warnings"])


def test_the_settings_on_the_page_repeat_the_run(evaluate, log, tmp_path):
    log.to_csv(tmp_path / "log.csv", index=False)
    first = evaluate(
        log=tmp_path / "log.csv", policies={"007": "always:$x$", "no": "logged"}, baseline="no",
        delta=[0, 5e-5], seed=3, where="site != 'n'", gates=["007 > 0"], out=tmp_path / "first",
    )  # fmt: skip
    page = (tmp_path / "first/report.html").read_text(encoding="utf-8")
    settings = html.unescape(re.findall(r"<pre>(.*?)</pre>", page, re.S)[-1])
    (tmp_path / "job.yaml").write_text(settings, encoding="utf-8")
    again = dropel.run(tmp_path / "job.yaml").to_dict()
    assert all(again[key] == first.to_dict()[key] for key in ("estimates", "gates", "rows"))


def test_a_result_of_format_1_can_still_be_shown():
    document = json.loads((ROOT / "tests/fixtures/result_v1.json").read_text(encoding="utf-8"))
    assert "'careful' has the best" in Parsed(render(document)).text


@pytest.mark.parametrize("kind", KINDS)
def test_the_reference_describes_every_key(results, kind):
    document = results[kind].to_dict()
    keys = {*document, *(key for entry in document.get("estimates", []) for key in entry)}
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert not [key for key in keys if f"`{key}`" not in reference]


def test_the_shifts_of_a_calibration_are_marked_on_the_gain_curve(results, evaluate, tmp_path):
    calibration = results["calibrate"].to_dict()
    (tmp_path / "result.json").write_text(json.dumps(calibration), encoding="utf-8")
    result = evaluate(
        policies={"a": "always:$x$", "b": "logged"}, baseline="b", estimator="ldr",
        shift="contexts", delta_from=tmp_path, confounding=2,
    )  # fmt: skip
    marked = list(result.plot("gains").axes[0].lines[-1].get_xdata())
    assert marked == sorted(one["contexts"]["delta"] for one in calibration["shifts"])[::-1]
    document = result.to_dict()
    assert all(entry in document["gain_curves"] for entry in document["gains"])
    bounds = document["confounding_curves"]
    assert document["confounding_bounds"][-1] in bounds
    assert bounds[0]["odds"] == 1 and bounds[0]["lower"] == pytest.approx(bounds[0]["upper"])
