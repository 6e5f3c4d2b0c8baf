"""Jobs on a real head with two worker nodes. The last test kills one of the nodes."""

import json
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import yaml
from cluster.nodes import running_cluster

import dropel

SCRIPTS = Path(sysconfig.get_path("scripts"))

KILL_A_NODE = """
import json, os, sys
import psutil
from dropel.settings.job_file import read_config
from dropel.runner import run_job

raylets, killed = json.loads(sys.argv[3]), []

def kill(step):
    # By now this node holds samples and models that later tasks need.
    if step.stage == "outcome" and not killed:
        killed.append(step.task.node)
        raylet = psutil.Process(raylets[step.task.node])
        for process in [raylet, *raylet.children(recursive=True)]:
            process.kill()

job = read_config(sys.argv[1])
outcome = run_job("evaluate", job.job.parse(job.options | {"address": sys.argv[2]}), kill)
print(json.dumps({"killed": killed, "document": outcome.document, "tasks": outcome.tasks}))
"""


@pytest.fixture(scope="module")
def nodes():
    with running_cluster() as nodes:
        yield nodes


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    dropel.simulate("paper", rows=12_000, days=3, out=folder / "log")
    options = {
        "log": "log",
        "action": "action",
        "reward": "reward",
        "features": ["x1", "x2"],
        "policies": {"target": "probs:pi_", "old": "logged"},
        "baseline": "old",
        "delta": [0, 0.1],
    }
    (folder / "job.yaml").write_text(yaml.safe_dump(options))
    return folder / "job.yaml"


@pytest.fixture(scope="module")
def serial(job):
    return figures(dropel.run(job, backend="serial").to_dict())


def figures(document):
    rows = [*document["estimates"], *document["comparisons"]]
    return [row[key] for row in rows for key in ("std_error", "ci_low", "ci_high")]


def call(nodes, *command, **variables):
    return subprocess.run(
        command, env=nodes.environment | variables, capture_output=True, text=True, timeout=400
    )


def test_a_submitted_job_uses_both_nodes_and_gives_the_serial_result(nodes, job, serial, tmp_path):
    submit = (SCRIPTS / "ray", "job", "submit", "--address", nodes.dashboard, "--")
    done = call(nodes, *submit, SCRIPTS / "dropel", "run", job, "--out", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr

    tasks = json.loads((tmp_path / "tasks.json").read_text())
    assert tasks["backend"] == "ray"
    assert {task["node"] for task in tasks["tasks"]} == set(nodes.raylets)
    result = json.loads((tmp_path / "result.json").read_text())
    assert figures(result) == pytest.approx(serial, abs=1e-9, rel=0)


def test_a_wrong_token_is_refused(nodes, job):
    command = (SCRIPTS / "dropel", "run", job, "--address", nodes.address)
    done = call(nodes, *command, RAY_AUTH_TOKEN="not-the-clusters-token")
    assert done.returncode == 1
    assert f"Cannot join the Ray cluster at {nodes.address}" in done.stderr
    assert "token" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("pretence", "message"),
    [
        ("import ray; ray.__version__ = '2.0.1'", "Ray: 2.0.1"),
        (
            "from importlib import metadata; metadata.version = lambda package: '0.0.1'",
            "The driver has dropel 0.0.1",
        ),
    ],
    ids=["ray", "dropel"],
)
def test_another_version_on_the_driver_is_refused(nodes, job, pretence, message):
    script = f"{pretence}\nfrom dropel.cli import main; main()"
    done = call(nodes, sys.executable, "-c", script, "run", job, "--address", nodes.address)
    assert done.returncode == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_losing_a_node_changes_nothing(nodes, job, serial):
    done = call(
        nodes, sys.executable, "-c", KILL_A_NODE, job, nodes.address, json.dumps(nodes.raylets)
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    assert len(found["killed"]) == 1
    assert found["tasks"]["tasks"][-1]["node"] not in found["killed"]
    assert figures(found["document"]) == pytest.approx(serial, abs=1e-9, rel=0)
