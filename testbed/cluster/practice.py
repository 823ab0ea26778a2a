"""The nodes of the cluster on which the tutorial and the tasks are tried."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from urllib3.exceptions import HTTPError

from testbed.cluster.control_plane import ControlPlane
from testbed.cluster.rig import Api

BLOCK_LABEL = "topology.example.com/block"
_BLOCKS = ("b0", "b1", "b2")
_SPARE_BLOCK = "b3"
_ROOM = {"nvidia.com/gpu": "8", "cpu": "64", "memory": "512Gi", "pods": "110"}


@contextmanager
def pretend_nodes(plane: ControlPlane) -> Iterator[None]:
    """Two Nodes of 8 GPUs for each block, such as b0-a and b0-b. Those of b3 have no label yet.

    No machine stands behind them, so a pod gets a node and never starts. One that is deleted does go away.
    """
    api = Api(plane)
    for block in (*_BLOCKS, _SPARE_BLOCK):
        for letter in "ab":
            labels = {BLOCK_LABEL: block} if block in _BLOCKS else {}
            api("POST", "/api/v1/nodes", _node(f"{block}-{letter}", labels))
    stopped = threading.Event()
    thread = threading.Thread(target=_remove_deleted_pods, args=(api, stopped))
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()


def _node(name: str, labels: dict[str, str]) -> dict[str, Any]:
    status = {"capacity": _ROOM, "allocatable": _ROOM, "conditions": [{"type": "Ready", "status": "True"}]}
    return {"metadata": {"name": name, "labels": labels | {"kubernetes.io/hostname": name}}, "status": status}


def _remove_deleted_pods(api: Api, stopped: threading.Event) -> None:
    """A kubelet's last step for a pod. A node that is not ready has nobody to take it."""
    while not stopped.wait(0.5):
        # The API server is away while etcd is restored.
        with suppress(HTTPError, RuntimeError):
            for pod in api("GET", "/api/v1/pods")["items"]:
                metadata = pod["metadata"]
                if metadata.get("deletionGracePeriodSeconds") and _is_ready(api, pod["spec"]["nodeName"]):
                    path = f"/api/v1/namespaces/{metadata['namespace']}/pods/{metadata['name']}"
                    api("DELETE", f"{path}?gracePeriodSeconds=0")


def _is_ready(api: Api, node: str) -> bool:
    conditions = api("GET", f"/api/v1/nodes/{node}").get("status", {}).get("conditions", [])
    return any(each["type"] == "Ready" and each["status"] == "True" for each in conditions)
