"""The operator's processes and an administrator's client on a local control plane, for fault tests and benchmarks."""

import itertools
import json
import re
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import urllib3
from prometheus_client.parser import text_string_to_metric_families

from testbed.cluster.control_plane import ControlPlane
from testbed.cluster.waiting import until

Json = dict[str, Any]

OURS = "/apis/delta-ocs.dev/v1alpha1"
DELTACTL = (str(Path(sys.executable).with_name("deltactl")),)
_WRITES = {"POST", "PUT", "PATCH", "APPLY", "DELETE"}
_numbers = itertools.count()


def manifest(kind: str, name: str, spec: Json) -> Json:
    return {"apiVersion": OURS.removeprefix("/apis/"), "kind": kind, "metadata": {"name": name}, "spec": spec}


def samples(text: str, name: str) -> Iterator[tuple[dict[str, str], float]]:
    """The labels and values of one metric."""
    own = "\n".join(line for line in text.splitlines() if line.startswith((name + "{", name + " ")))
    return ((each.labels, each.value) for family in text_string_to_metric_families(own) for each in family.samples)


class Api:
    """Plain requests as the cluster's administrator. Starting kubectl for each would take most of the time."""

    def __init__(self, plane: ControlPlane) -> None:
        config = json.loads(plane.kubeconfig.read_text())
        self.url = plane.url
        self.ca = config["clusters"][0]["cluster"]["certificate-authority"]
        self.authorization = f"Bearer {config['users'][0]['user']['token']}"
        self._pool = urllib3.PoolManager(ca_certs=self.ca, maxsize=8)

    def open(self, method: str, path: str, body: Json | None = None) -> urllib3.BaseHTTPResponse:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": self.authorization, "Content-Type": kind}
        return self._pool.request(method, self.url + path, json=body, headers=headers, preload_content=False)

    def __call__(self, method: str, path: str, body: Json | None = None) -> Json:
        """The answer, which is empty if the object is not there."""
        reply = self.open(method, path, body)
        if reply.status >= 400 and (reply.status != 404 or method == "POST"):
            raise RuntimeError(f"{method} {path}: {reply.status} {reply.data.decode()}")
        answer: Json = reply.json()
        return {} if reply.status == 404 else answer

    def writes(self) -> dict[str, float]:
        """The API server's own count for our kinds and for Events, with the writes that failed or changed nothing."""
        counts: dict[str, float] = {}
        for labels, count in samples(self.open("GET", "/metrics").data.decode(), "apiserver_request_total"):
            if labels["verb"] in _WRITES and (labels["group"] == "delta-ocs.dev" or labels["resource"] == "events"):
                counts[labels["resource"]] = counts.get(labels["resource"], 0) + count
        return counts


class Replica:
    """One run of `deltactl controller` or `deltactl driver`."""

    def __init__(
        self,
        plane: ControlPlane,
        command: str,
        *flags: str,
        env: Mapping[str, str] | None = None,
        program: Sequence[str] = DELTACTL,
    ) -> None:
        self.command = command
        name = f"{command}-{next(_numbers)}"
        self._log = plane.folder / f"{name}.log"
        self.process = plane.spawn(name, [*program, command, *flags], {**plane.env, **(env or {})})

    @property
    def log(self) -> str:
        return self._log.read_text()

    @property
    def is_running(self) -> bool:
        return self.process.poll() is None

    @property
    def leads(self) -> bool:
        return self.is_running and "leading, as" in self.log

    def said(self, pattern: str) -> re.Match[str]:
        """Wait for a line of its log."""
        until(lambda: re.search(pattern, self.log) or not self.is_running, f"the {self.command} to say {pattern!r}")
        if not (found := re.search(pattern, self.log)):
            raise RuntimeError(f"the {self.command} ended without saying {pattern!r}:\n{self.log}")
        return found

    def get(self, path: str) -> tuple[int, str]:
        """The status and text of a probe or of the metrics."""
        reply = urllib3.request("GET", "http://" + self.said(r"metrics on ([\d.:]+)")[1] + path, timeout=10)
        return reply.status, reply.data.decode()

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the series that have these labels."""
        found = samples(self.get("/metrics")[1], name)
        return sum(value for own, value in found if labels.items() <= own.items())

    def workers(self) -> list[int]:
        """The process IDs of its solve workers."""
        listing = subprocess.run(["ps", "-A", "-o", "pid=,ppid="], capture_output=True, text=True, check=True).stdout
        return [int(pid) for pid, parent in map(str.split, listing.splitlines()) if int(parent) == self.process.pid]
