"""A burst of jobs through one version's controller and driver, on a control plane of their own."""

import json
import os
import re
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from math import ceil
from pathlib import Path
from typing import NamedTuple

from benchmarks.released import Version
from testbed.cluster.chart import as_deployed
from testbed.cluster.control_plane import ControlPlane
from testbed.cluster.rig import OURS, Api, Json, Replica, manifest
from testbed.cluster.waiting import until

MESHED_JOBS = 1024
"""As many as the meshed fabric holds."""

_BLOCK_GPUS = 64
_BLOCK_PORTS = 32
_JOBS_IN_TWO_BLOCKS = 8
_GROUP_BLOCKS = 64
_GROUP_SWITCHES = 4
_JOBS = f"{OURS}/namespaces/default/trainingjobs"
_SUBMITTERS = 4
"""One would wait for each answer in turn, and so set the pace."""
_LIMIT_SECONDS = 3600


def meshed_fabric() -> Json:
    """256 blocks, each cabled to all of 16 switches."""
    return _fabric(256, [{"name": f"ocs{number}", "driver": "Mock"} for number in range(16)])


def grouped_fabric(jobs: int) -> Json:
    """For any number of jobs. A switch cannot reach thousands of blocks, so each 64 have four switches of their own."""
    groups = ceil(2 * jobs / _JOBS_IN_TWO_BLOCKS / _GROUP_BLOCKS)
    ports = _BLOCK_PORTS // _GROUP_SWITCHES
    switches = []
    for number in range(groups * _GROUP_SWITCHES):
        first = number // _GROUP_SWITCHES * _GROUP_BLOCKS
        cables = [{"block": f"b{first + n}", "firstPort": 1 + n * ports, "count": ports} for n in range(_GROUP_BLOCKS)]
        switches.append({"name": f"ocs{number}", "driver": "Mock", "cabling": cables})
    return _fabric(groups * _GROUP_BLOCKS, switches)


def _fabric(block_count: int, switches: list[Json]) -> Json:
    blocks = [{"name": f"b{number}", "gpus": _BLOCK_GPUS, "ports": _BLOCK_PORTS} for number in range(block_count)]
    spec = {"portGbps": 400, "blocks": blocks, "switches": switches, "lending": {"drainPeriod": "0s"}}
    return manifest("OCSFabric", "main", spec)


def job(number: int) -> Json:
    """Eight jobs fill a pair of blocks. They are pipelines and pairs of replicas in turn, of four lengths."""
    a, b = (f"b{number // _JOBS_IN_TWO_BLOCKS * 2 + side}" for side in range(2))
    replicas = [[a], [b]] if number % 2 else [[a, b]]
    spec = {
        "fabric": "main",
        "gpus": 16,
        "parallelism": {"tensor": 8, "pipeline": len(replicas[0])},
        "microBatches": 8 * (1 + number // 2 % 4),
        "model": {"preset": "llama-3.1-8b", "sequenceLength": 4096},
        "placement": {"replicas": [{"blocks": blocks} for blocks in replicas]},
    }
    return manifest("TrainingJob", f"job-{number}", spec)


class Burst(NamedTuple):
    """What some jobs took, from the first submission until all were Ready."""

    seconds: float
    submitting_seconds: float
    each_seconds: list[float]
    cpu_seconds: dict[str, float]
    """By process. This and the writes count until the operator is at rest, so they include the last Events."""
    writes: dict[str, float]
    """By kind, without the submissions."""


class Operator:
    """A controller and a driver, with the arguments and the roles that their version's chart gives them."""

    def __init__(self, plane: ControlPlane, version: Version) -> None:
        self.api = Api(plane)
        self._plane = plane
        self.controller = self._start(version, "controller")
        self.driver = self._start(version, "driver")

    def burst(self, count: int) -> Burst:
        writes_before = self._writes_at_rest()
        cpu_before = self._cpu_seconds()
        version = self.api("GET", _JOBS)["metadata"]["resourceVersion"]
        with ThreadPoolExecutor(1 + _SUBMITTERS) as pool:
            watching = pool.submit(self._ready_times, version, count)
            sent = dict(pool.map(self._submit, range(count)))
            submitted = time.monotonic()
            ready = watching.result()
        writes = {kind: now - writes_before.get(kind, 0) for kind, now in sorted(self._writes_at_rest().items())}
        writes["trainingjobs"] -= count
        began = min(sent.values())
        return Burst(
            seconds=max(ready.values()) - began,
            submitting_seconds=submitted - began,
            each_seconds=[ready[name] - sent[name] for name in sent],
            cpu_seconds={name: now - cpu_before[name] for name, now in self._cpu_seconds().items()},
            writes=writes,
        )

    def clear(self) -> None:
        self.api("DELETE", _JOBS)
        until(lambda: not self.api("GET", f"{OURS}/ocsallocations?limit=1")["items"], "the jobs' release")

    def bare_seconds(self, count: int) -> float:
        """Stops the operator, and patches the status of so many jobs in turn."""
        for replica in (self.controller, self.driver):
            replica.process.terminate()
            replica.process.wait()
        began = time.monotonic()
        for number in range(count):
            self.api("PATCH", f"{_JOBS}/job-{number}/status", {"status": {"phase": "Configuring"}})
        return time.monotonic() - began

    def _start(self, version: Version, command: str) -> Replica:
        arguments, variables = as_deployed(self._plane, command, chart=version.root / "charts" / "delta")
        variables["PYTHONPATH"] = version.environment["PYTHONPATH"]
        return Replica(self._plane, *arguments, env=variables, program=version.deltactl)

    def _submit(self, number: int) -> tuple[str, float]:
        body = job(number)
        sent = time.monotonic()
        self.api("POST", _JOBS, body)
        return body["metadata"]["name"], sent

    def _ready_times(self, version: str, count: int) -> dict[str, float]:
        times: dict[str, float] = {}
        deadline = time.monotonic() + _LIMIT_SECONDS
        while time.monotonic() < deadline and self.controller.is_running:
            watch = self.api.open("GET", f"{_JOBS}?watch=1&timeoutSeconds=60&resourceVersion={version}")
            for line in watch:
                seen = json.loads(line)["object"]
                # After an error, such as for a version that is too old, the watch starts with all jobs as they are.
                version = seen["metadata"].get("resourceVersion", "")
                if seen["kind"] == "TrainingJob" and seen.get("status", {}).get("phase") == "Ready":
                    times.setdefault(seen["metadata"]["name"], time.monotonic())
                if len(times) == count:
                    watch.close()
                    return times
        log = "\n".join(self.controller.log.splitlines()[-20:])
        raise RuntimeError(f"only {len(times)} of {count} jobs became Ready:\n{log}")

    def _writes_at_rest(self) -> dict[str, float]:
        """The count of writes, once it has stood still for three seconds."""
        before = None
        deadline = time.monotonic() + _LIMIT_SECONDS
        while (now := self.api.writes()) != before:
            if time.monotonic() > deadline:
                raise TimeoutError("the operator does not come to rest")
            before = now
            time.sleep(3)
        return now

    def _cpu_seconds(self) -> dict[str, float]:
        own = {"controller": self.controller.process.pid, "driver": self.driver.process.pid}
        seconds = {name: _cpu_seconds(pid) for name, pid in (own | self._plane.pids).items()}
        seconds["controller"] += sum(map(_cpu_seconds, self.controller.workers()))
        return seconds | {"client": time.process_time()}


@contextmanager
def warm_operator(version: Version, fabric: Json) -> Iterator[Operator]:
    """One job of each kind has come and gone, so the processes have started and the solves are cached."""
    with ControlPlane(crds=version.root / "crds") as plane:
        operator = Operator(plane, version)
        operator.api("POST", f"{OURS}/ocsfabrics", fabric)
        operator.burst(_JOBS_IN_TWO_BLOCKS)
        operator.clear()
        yield operator


def peak_megabytes(pid: int) -> float:
    """A process's largest resident size so far."""
    return int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1024 / 1e6


def _cpu_seconds(pid: int) -> float:
    """A process's own, and that of its children that have ended."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")
