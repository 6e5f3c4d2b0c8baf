"""The files that start clusters are checked offline. Nothing here calls a cloud."""

import datetime
import importlib.util
import json
import re
import shlex
import tomllib
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from packaging.requirements import Requirement

import dropel
from dropel.cli import invoke

ROOT = Path(__file__).parents[2]
KUBERNETES = "1.33"


def read(name):
    return yaml.safe_load((ROOT / name).read_text())


def pins():
    lines = (ROOT / "configs/constraints.txt").read_text().splitlines()
    return dict(line.split("==") for line in lines if not line.startswith("#"))


def reading_extras():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    return set(project["optional-dependencies"]) - {"test", "lint", "bench"}


def pod_of(cronjob):
    return cronjob["spec"]["jobTemplate"]["spec"]["template"]["spec"]


def test_the_launcher_file_meets_rays_schema():
    package = Path(importlib.util.find_spec("ray").origin).parent
    schema = json.loads((package / "autoscaler/ray-schema.json").read_text())
    cluster = read("cluster.yaml")
    jsonschema.validate(cluster, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(cluster | {"max_wrokers": 1}, schema)


def test_the_launcher_file_replaces_rays_open_defaults():
    cluster = read("cluster.yaml")
    assert cluster["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in cluster["head_start_ray_commands"][-1]
    workers = cluster["available_node_types"]["worker"]
    assert workers["min_workers"] < workers["max_workers"] <= cluster["max_workers"]


def test_each_node_names_what_ray_has_no_working_default_for():
    for node in read("cluster.yaml")["available_node_types"].values():
        config = node["node_config"]
        assert "/22.04/" in config["ImageId"]
        assert config["BlockDeviceMappings"][0]["Ebs"]["VolumeSize"] >= 50
        assert config["IamInstanceProfile"]["Name"]


def test_the_pins_are_versions_that_the_project_allows():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        need for extra in reading_extras() for need in project["optional-dependencies"][extra]
    ]
    assert {Requirement(need).name for need in extras} <= set(pins())
    needs = map(Requirement, project["dependencies"] + extras)
    allowed = {need.name: need.specifier for need in needs}
    assert all(version in allowed[name] for name, version in pins().items())
    cluster = read("configs/kubernetes/rayjob.yaml")["spec"]["rayClusterSpec"]
    assert cluster["rayVersion"] == pins()["ray"]


@pytest.mark.parametrize("name", ["cluster.yaml", "configs/kubernetes/Dockerfile"])
def test_a_cluster_reads_what_a_laptop_does(name):
    install = r'pip install .*/configs/constraints.txt "\S+\[(.*)\]"'
    assert set(re.search(install, (ROOT / name).read_text())[1].split(",")) == reading_extras()


def test_the_cronjob_meets_the_kubernetes_schema():
    cronjob = read("configs/kubernetes/cronjob.yaml")
    kubernetes_validate.validate(cronjob, KUBERNETES, strict=True)
    pod_of(cronjob)["restartPolcy"] = "Never"
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(cronjob, KUBERNETES, strict=True)


def test_the_rayjobs_pods_meet_the_kubernetes_schema():
    cluster = read("configs/kubernetes/rayjob.yaml")["spec"]["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "p"}, **group["template"]}
        kubernetes_validate.validate(pod, KUBERNETES, strict=True)


@pytest.mark.slow
def test_the_manifests_commands_run(store):
    bucket = f"s3://{store.root}"
    start = datetime.datetime.now(datetime.UTC).date() - datetime.timedelta(1)
    dropel.simulate("paper", rows=10_000, days=2, start=start, out=f"{bucket}/log")
    for command in (
        shlex.split(read("configs/kubernetes/rayjob.yaml")["spec"]["entrypoint"]),
        pod_of(read("configs/kubernetes/cronjob.yaml"))["containers"][0]["command"],
    ):
        here = [w.replace("s3://my-bucket", bucket).replace("/app/", f"{ROOT}/") for w in command]
        assert (here[0], invoke([*here[1:], "--backend", "serial"])) == ("dropel", 0)
    assert "history.csv" in store.keys("runs")
