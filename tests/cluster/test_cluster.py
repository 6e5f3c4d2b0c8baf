"""Jobs on a real head with two worker nodes. The last tests kill the head and the nodes."""

import itertools
import json
import shutil
import subprocess
import sys
import sysconfig
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest
import yaml
from cluster.nodes import running_cluster

import dropel

pytestmark = pytest.mark.slow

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


BUSY_CLUSTER = """
import sys
import dropel, logging, ray

class Release(logging.Handler):
    def emit(self, record):
        print(record.getMessage())
        ray.util.remove_placement_group(others)

ray.init(address=sys.argv[1])
others = ray.util.placement_group([{"CPU": 1}] * 2)
assert others.wait(300)
logging.getLogger("dropel").addHandler(Release())
print(dropel.run(sys.argv[2], backend="ray", estimator="snips", propensity="propensity"))
"""

ONLY_THE_DRIVER_HAS = """
import faulthandler, os, signal, sys
import dropel, ray
from dropel.backends import open_backend
from dropel_tasks.data.formats.file import File
from dropel_tasks.policies.targets_models import Imported

def read(path):
    with File(path, path, 1, 0).open() as file:
        return file.read()

def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return dict(os.environ), handlers, sys.excepthook, sys.breakpointhook, faulthandler.is_enabled()

sys.path.append(os.path.abspath("private"))
before = state()
with open_backend("ray", address=sys.argv[1]) as backend:
    tasks = [(read, "mine.csv"), (open, "mine.csv"), (read, "absent.csv")]
    for task in [*tasks, (Imported("mine", "choose", "/").load,)]:
        try:
            backend.get(backend.submit("use", *task))
        except (dropel.RunError, dropel.InputError) as error:
            print(type(error).__name__, error)
assert state() == before
"""


class Clusters(ExitStack):
    def replace(self):
        """Kills every process of the running cluster and removes its files, and starts another."""
        self.close()
        self.current = self.enter_context(running_cluster())
        return self.current


@pytest.fixture(scope="module")
def clusters():
    with Clusters() as clusters:
        clusters.replace()
        yield clusters


@pytest.fixture
def nodes(clusters):
    return clusters.current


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


def call(nodes, *command, cwd=None, **variables):
    environment = nodes.environment | variables
    return subprocess.run(
        command, env=environment, cwd=cwd, capture_output=True, text=True, timeout=400
    )


def submission(nodes, folder, *options):
    where = ("--address", nodes.dashboard, "--working-dir", folder, *options)
    return SCRIPTS / "ray", "job", "submit", *where, "--", SCRIPTS / "dropel", "run", "job.yaml"


def test_a_submitted_job_uses_both_nodes_and_gives_the_serial_result(nodes, job, serial, tmp_path):
    """The log and the policy's module reach the nodes in the working directory."""
    folder = shutil.copytree(job.parent, tmp_path / "job")
    (folder / "rules.py").write_text("def choose(rows):\n    return rows.filter(like='pi_').values")
    options = yaml.safe_load(job.read_text()) | {"policy_columns": "pi_*"}
    options["policies"]["target"] = "python:rules:choose"
    (folder / "job.yaml").write_text(yaml.safe_dump(options, sort_keys=False))
    done = call(nodes, *submission(nodes, folder), "--out", tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr

    tasks = json.loads((tmp_path / "tasks.json").read_text())
    assert tasks["backend"] == "ray"
    assert {task["node"] for task in tasks["tasks"]} == set(nodes.raylets)
    result = json.loads((tmp_path / "result.json").read_text())
    assert figures(result) == pytest.approx(serial, abs=1e-9, rel=0)


def test_a_client_gives_the_serial_result(nodes, job, serial):
    done = call(nodes, SCRIPTS / "dropel", "run", job, "--address", nodes.client, "--json")
    assert done.returncode == 0, done.stderr
    assert figures(json.loads(done.stdout)) == pytest.approx(serial, abs=1e-9, rel=0)


def test_a_driver_outside_the_cluster_is_sent_to_the_client(nodes, job):
    """From another machine the head answers, but no raylet's socket is there."""
    sockets = list(Path(nodes.environment["RAY_TMPDIR"]).glob("*/session_latest/sockets"))
    hidden = [folder.rename(folder.with_name("hidden")) for folder in sockets]
    try:
        command = ("run", job, "--address", nodes.address, "--set", "events=-")
        done = call(nodes, SCRIPTS / "dropel", *command)
    finally:
        for folder in hidden:
            folder.rename(folder.with_name("sockets"))
    assert done.returncode == 1
    failure = json.loads(done.stderr.splitlines()[1])
    assert failure["event"] == "failed"
    assert "ray://127.0.0.1:10001" in failure["message"]


def test_what_only_the_driver_has_is_named_and_the_driver_is_left_as_it_was(nodes, tmp_path):
    (tmp_path / "private").mkdir()
    (tmp_path / "private/mine.py").write_text("choose = len")
    (tmp_path / "mine.csv").write_text("x")
    done = call(nodes, sys.executable, "-c", ONLY_THE_DRIVER_HAS, nodes.address, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    log, opened, absent, module = done.stdout.splitlines()
    assert log == opened
    assert log.startswith("RunError A worker lacks the file mine.csv, which the driver has")
    assert absent.startswith("InputError absent.csv cannot be read")
    assert module.startswith("RunError A worker lacks the module mine,")
    assert "--working-dir" in module


def test_keys_that_only_the_driver_has_are_named(nodes, store):
    store.put("log.csv", b"action,reward\n" + b"0,1\n1,0\n1,2\n" * 50)
    options = "--action action --reward reward --propensity 0.5 --policy always:1 --delta 0.1"
    options += f" --features= --estimator snips --address {nodes.address}"
    command = (SCRIPTS / "dropel", "evaluate", f"s3://{store.root}/log.csv", *options.split())
    done = call(nodes, *command, **store.environment)
    assert done.returncode == 2, done.stderr
    assert "workers do not share the driver's credentials" in done.stderr


def test_a_job_says_that_it_waits_for_a_core_and_runs_once_it_has_one(nodes, job):
    done = call(nodes, sys.executable, "-c", BUSY_CLUSTER, nodes.address, job)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("waiting for a free core: all 2 are busy") == 1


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


def test_a_job_whose_cluster_is_lost_resumes_from_the_store(clusters, store, job, serial, tmp_path):
    def hold_the_fourth_checkpoint(request):
        if ".npz?uploads" in request.path and next(saved) >= 3:
            stalled.set()
            killed.wait(400)
            return 503

    for file in job.parent.glob("log/*/*"):
        store.put(file.relative_to(job.parent).as_posix(), file.read_bytes())
    places = {"log": f"s3://{store.root}/log", "runs": f"s3://{store.root}/runs"}
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(yaml.safe_load(job.read_text()) | places))
    keys = ("--runtime-env-json", json.dumps({"env_vars": store.environment}))
    saved, stalled, killed = itertools.count(), threading.Event(), threading.Event()
    store.proxy.fault = hold_the_fourth_checkpoint

    nodes = clusters.current
    with subprocess.Popen(submission(nodes, tmp_path, *keys), env=nodes.environment) as first:
        try:
            while not stalled.wait(0.1):
                assert first.poll() is None
        finally:
            first.kill()
    nodes = clusters.replace()
    killed.set()
    assert [key.rpartition(".")[2] for key in store.keys("runs")] == ["npz"] * 3

    every_tenth = itertools.cycle([503, *[None] * 9])
    store.proxy.fault = lambda request: next(every_tenth)
    second = call(nodes, *submission(nodes, tmp_path, *keys))
    assert second.returncode == 0, second.stdout + second.stderr
    stored = {Path(key).name: store.get(f"runs/{key}") for key in store.keys("runs")}
    assert set(stored) == {"history.csv", "report.html", "result.json", "run.json", "tasks.json"}
    tasks = json.loads(stored["tasks.json"])
    assert tasks["resumed_tasks"] == 3
    assert {task["node"] for task in tasks["tasks"] if not task["resumed"]} == set(nodes.raylets)
    assert figures(json.loads(stored["result.json"])) == pytest.approx(serial, abs=1e-9, rel=0)


def test_losing_a_node_changes_nothing(nodes, job, serial):
    done = call(
        nodes, sys.executable, "-c", KILL_A_NODE, job, nodes.address, json.dumps(nodes.raylets)
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    assert len(found["killed"]) == 1
    assert found["tasks"]["tasks"][-1]["node"] not in found["killed"]
    assert figures(found["document"]) == pytest.approx(serial, abs=1e-9, rel=0)


def test_a_job_says_that_it_waits_for_a_node(nodes, job):
    for pid in nodes.raylets.values():
        with suppress(psutil.NoSuchProcess):
            psutil.Process(pid).kill()
    command = [SCRIPTS / "dropel", "run", job, "--address", nodes.address, "--set", "events=-"]
    with subprocess.Popen(command, env=nodes.environment, stderr=subprocess.PIPE) as driver:
        limit = threading.Timer(400, driver.kill)
        limit.start()
        try:
            assert any(b"waiting for a worker node" in line for line in driver.stderr)
        finally:
            limit.cancel()
            driver.kill()
