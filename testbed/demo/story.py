"""Jobs compete for GPUs and lend each other ports, on a real API server with mock switches."""

import json
import shlex
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from testbed.cluster.control_plane import ControlPlane
from testbed.cluster.programs import SetupError
from testbed.demo.setting import start_operator, step

_EXAMPLE = "examples/megatron-177b"
_FIRST = "megatron-177b"
_SECOND = "second-job"
_LENDING = "examples/lending"
_BORROWER = "borrower"
_NEWCOMER = "newcomer"
_WAIT_SECONDS = 300

THINGS_TO_TRY = (
    "kubectl get delta -A",
    f"kubectl describe trainingjob {_SECOND}",
    f"kubectl delete trainingjob {_FIRST}",
)

T = TypeVar("T")


@dataclass(frozen=True)
class _Cluster:
    plane: ControlPlane
    processes: dict[str, subprocess.Popen[bytes]]

    def show(self, *args: str) -> None:
        print(f"\n$ kubectl {shlex.join(args)}")
        print(self.plane.kubectl(*args).stdout, end="")

    def wait_for(self, job: str, what: str, probe: Callable[[dict[str, Any]], T | None]) -> T:
        """The first true value that `probe` finds in the job's status."""
        deadline = time.monotonic() + _WAIT_SECONDS
        while time.monotonic() < deadline:
            found = json.loads(self.plane.kubectl("get", "trainingjob", job, "-o", "json").stdout).get("status", {})
            if value := probe(found):
                return value
            if found.get("phase") == "Failed":
                raise SetupError(f"{job} failed: {json.dumps(found.get('conditions'), indent=2)}")
            for name, process in self.processes.items():
                if process.poll() is not None:
                    log = self.plane.log_tail(name)
                    raise SetupError(f"deltactl {name} exited with status {process.returncode}:\n{log}")
            time.sleep(0.5)
        logs = "".join(f"\n\n{name}:\n{self.plane.log_tail(name)}" for name in self.processes)
        raise SetupError(f"{job} did not reach {what} in {_WAIT_SECONDS} s{logs}")

    def wait(self, job: str, condition: str, status: str) -> str:
        """Wait until a job's condition has a status, and return its message."""

        def matching(found: dict[str, Any]) -> dict[str, str] | None:
            entries = found.get("conditions", [])
            return next((each for each in entries if (each["type"], each["status"]) == (condition, status)), None)

        return self.wait_for(job, f"{condition}={status}", matching).get("message", "")

    def show_loan(self, job: str) -> None:
        def borrowing(found: dict[str, Any]) -> dict[str, Any] | None:
            return found if found.get("granted") != found.get("guaranteed") else None

        found = self.wait_for(job, "a loan", borrowing)
        own = found["guaranteed"]
        granted = found["granted"]
        print(
            f"\n{job} is guaranteed {own['ports']} ports and borrows {granted['ports'] - own['ports']}: an iteration "
            f"takes {granted['iterationSeconds']:.2f}s instead of {own['iterationSeconds']:.2f}s."
        )

    def wait_until_ready(self, job: str) -> None:
        print(f"\nWaiting for {job} to be planned and its circuits to come up...")
        started = time.monotonic()
        self.wait(job, "Ready", "True")
        print(f"Ready after {time.monotonic() - started:.1f} s.")


@contextmanager
def _two_jobs() -> Iterator[_Cluster]:
    """A running cluster in which the first job is Ready and the second waits for its GPUs."""
    step("Start etcd, kube-apiserver, the controller and the switch driver, all on loopback")
    with ControlPlane() as plane:
        cluster = _Cluster(plane, start_operator(plane))
        step("Apply a fabric of 24 blocks, and Megatron-177B on all of its 384 GPUs")
        cluster.show("apply", "-f", f"{_EXAMPLE}/fabric.yaml", "-f", f"{_EXAMPLE}/job.yaml")
        cluster.wait_until_ready(_FIRST)
        step("Apply a second job that needs the same GPUs")
        cluster.show("apply", "-f", f"{_EXAMPLE}/second-job.yaml")
        print(f"\n{_SECOND} waits: {cluster.wait(_SECOND, 'Admitted', 'False')}")
        cluster.show("get", "trainingjobs")
        cluster.show("get", "ocsconfigs")
        yield cluster


@contextmanager
def first_part() -> Iterator[ControlPlane]:
    """The cluster at the point where one job runs and another waits."""
    with _two_jobs() as cluster:
        yield cluster.plane


def tell() -> None:
    """The whole story, after which nothing runs."""
    with _two_jobs() as cluster:
        step("Delete the first job: the second takes its place")
        cluster.show("delete", "trainingjob", _FIRST)
        cluster.wait_until_ready(_SECOND)
        cluster.show("get", "trainingjobs")
        cluster.show("get", "ocsconfigs")
        _lend_and_recall(cluster)
        cluster.show("events")
    step("Everything is stopped. To explore a running cluster: make demo-up")


def _lend_and_recall(cluster: _Cluster) -> None:
    step("On another fabric, a job borrows the ports that nobody uses")
    cluster.show("apply", "-f", f"{_LENDING}/fabric.yaml", "-f", f"{_LENDING}/{_BORROWER}.yaml")
    cluster.wait_until_ready(_BORROWER)
    cluster.show_loan(_BORROWER)
    step("A job without a placement arrives, and the loans in its way are recalled")
    cluster.show("apply", "-f", f"{_LENDING}/{_NEWCOMER}.yaml")
    for drain in cluster.wait_for(_BORROWER, "a recall", lambda found: found.get("draining")):
        links = ", ".join(f"{link['circuits']} on {link['a']} <-> {link['b']}" for link in drain["links"])
        print(f"\nThese circuits of {_BORROWER} drain until {drain['until']}: {links}")
    cluster.wait_until_ready(_NEWCOMER)
    cluster.show_loan(_BORROWER)
    cluster.show("get", "trainingjobs")
