"""Today's results and stored ones fit the published schema, load whole, and can be shown."""

import contextlib
import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from docs.manual import ROOT, read
from schema.jobs import run_every_job

import dropel
from dropel.jobs.stored_delta import read_suggested_delta
from dropel.report import render
from dropel.schema import read_result
from dropel.schema.base import Record
from dropel.schema.evaluation import Comparison
from dropel.settings.catalog import JOBS
from dropel.support.redaction import redact_all

PUBLISHED = ROOT / "docs/result.schema.json"
STORED = {path.stem: json.loads(read(path)) for path in sorted(Path(__file__).parent.glob("v1/*"))}


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("jobs")):
        return run_every_job()


@pytest.fixture(
    params=[(age, name) for age in ("stored", "fresh") for name in STORED], ids="-".join
)
def document(request):
    age, name = request.param
    return (STORED if age == "stored" else request.getfixturevalue("fresh"))[name]


def faults(document):
    return list(jsonschema.Draft202012Validator(json.loads(read(PUBLISHED))).iter_errors(document))


def undeclared(value):
    if isinstance(value, list):
        return [key for item in value for key in undeclared(item)]
    if isinstance(value, Record):
        return [*value.model_extra, *undeclared([item for _, item in value])]
    return []


def test_every_job_has_a_stored_result():
    assert {document["kind"] for document in STORED.values()} == set(JOBS)


def test_a_result_fits_the_schema_which_names_all_its_keys(document):
    assert not faults(document)
    assert not undeclared(read_result(document))


def test_a_result_is_written_as_it_was_read(document):
    assert json.dumps(read_result(document).to_dict(), allow_nan=False) == json.dumps(document)


def test_a_result_can_be_shown(document):
    result = dropel.Result(document)
    assert repr(result).strip() and "</html>" in render(document)
    assert len(result.to_frame("warnings")) == len(document["warnings"])
    assert all(f"[{warning['code']}]" in repr(result) for warning in document["warnings"])


@pytest.mark.parametrize("name", STORED)
def test_stored_keys_keep_their_order_and_their_types(name, fresh):
    def compare(old, new):
        if old is None or new is None:
            return
        assert type(old) is type(new)
        if isinstance(old, dict):
            assert [key for key in new if key in old] == list(old)
            for key in old.keys() - {"warnings", "settings"}:
                compare(old[key], new[key])
        elif isinstance(old, list):
            for pair in zip(old, new, strict=False):
                compare(*pair)

    compare(STORED[name], fresh[name])


@pytest.mark.parametrize(
    "change", [{"kind": "learn"}, {"rows": "many"}, {"estimates": [{}]}, {"warnings": [{}]}]
)
def test_a_damaged_result_fits_neither_the_schema_nor_the_models(change):
    assert faults(STORED["evaluate"] | change)
    with pytest.raises(ValueError):
        read_result(STORED["evaluate"] | change)


def test_keys_of_a_later_release_are_kept():
    later = json.loads(json.dumps(STORED["evaluate"])) | {"added": [{"n": 1}]}
    later["estimates"][0]["note"] = "new"
    assert not faults(later)
    assert read_result(later).to_dict() == later
    assert dropel.Result(later).to_frame()["note"][0] == "new"


def test_numbers_that_json_lacks_become_null():
    entry = Comparison(
        policy="a", baseline="b", delta=0.1, difference=np.float32(0.5), std_error=np.nan,
        ci_low=-np.inf, ci_high=1.0,
    )  # fmt: skip
    entry.ci_high = np.inf
    assert json.dumps(list(entry.to_dict().values())) == '["a", "b", 0.1, 0.5, null, null, null]'


def test_a_secret_is_hidden_in_a_results_text_and_leaves_its_keys_alone(monkeypatch):
    monkeypatch.setenv("SOME_TOKEN", "environment")
    hidden = redact_all(read_result(STORED["calibrate"])).to_dict()
    assert "an *** from the rest" in hidden["suggestion"]["rule"]
    assert hidden["shifts"] == STORED["calibrate"]["shifts"]


def test_a_calibration_that_is_trimmed_to_its_radius_still_serves(tmp_path):
    kept = {"format_version": 1, "kind": "calibrate", "divergence": "kl", "suggested_delta": 0.25}
    (tmp_path / "result.json").write_text(json.dumps(kept))
    assert read_suggested_delta(tmp_path, "kl") == 0.25


def test_the_schema_names_the_keys_about_files_that_were_not_read(tmp_path):
    for name in ("site=a/part.csv", "site=b/part.csv", "site=a/_hidden.csv"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("action,reward\nx,1\ny,2\n")
    document = dropel.check(tmp_path, where="site == 'a'", backend="serial").to_dict()
    assert (document["input"]["files_not_selected"], document["input"]["files_passed_over"]) == (
        1,
        1,
    )
    assert not faults(document) and not undeclared(read_result(document))
