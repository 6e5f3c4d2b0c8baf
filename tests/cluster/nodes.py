"""A real Ray cluster on loopback: a head that runs no tasks, and two worker nodes."""

import json
import os
import socket
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from dropel.backends.children import start_python, stop
from dropel.backends.ray_head import watch_input
from dropel.backends.ray_session import LEAN_ENVIRONMENT, loopback_environment


@dataclass(frozen=True)
class Nodes:
    address: str
    dashboard: str
    client: str  # the ray:// address
    raylets: dict[str, int]  # of the worker nodes, by the id that task records show
    environment: dict[str, str]


@contextmanager
def running_cluster():
    folder = tempfile.mkdtemp(prefix="ray", dir="/tmp")
    environment = loopback_environment(Path(folder)) | LEAN_ENVIRONMENT | {"RAY_TMPDIR": folder}
    environment["GRPC_ENABLE_FORK_SUPPORT"] = "0"  # with it, a client's server may die as it forks
    environment["AWS_EC2_METADATA_DISABLED"] = "true"  # a node with no keys must not look for any
    holder = start_python(__name__, [folder], environment)
    try:
        yield Nodes(**json.loads(holder.stdout.readline()), environment=os.environ | environment)
    finally:
        holder.stdin.close()
        holder.wait(timeout=60)
        stop([holder])


def serve(folder):
    reply = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    watcher = watch_input(folder)
    with reply:
        print(json.dumps(start_nodes(folder)), file=reply)
    watcher.join()


def start_nodes(folder):
    from ray.cluster_utils import Cluster

    cluster = Cluster(shutdown_at_exit=False)
    small = {"object_store_memory": 100 * 2**20}
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    head = cluster.add_node(
        num_cpus=0, include_dashboard=True, dashboard_port=0, ray_client_server_port=port, **small
    )
    # Nodes that shared a folder would each unpack a job's working directory over the other's.
    workers = [cluster.add_node(num_cpus=1, temp_dir=f"{folder}/{n}", **small) for n in range(2)]
    sys.cluster = cluster  # its processes end with the last reference to it
    return {
        "address": cluster.gcs_address,
        "dashboard": f"http://{head.webui_url}",
        "client": f"ray://127.0.0.1:{port}",
        "raylets": {
            node.node_id[:12]: node.all_processes["raylet"][0].process.pid for node in workers
        },
    }
