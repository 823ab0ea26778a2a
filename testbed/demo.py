"""Jobs compete for GPUs and lend each other ports, on a real API server with mock switches.

Usage: python -m testbed.demo [run | up | down]
"""

import fcntl
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO, TypeVar

from testbed.cluster.control_plane import ControlPlane
from testbed.cluster.programs import SetupError, program

_ROOT = Path(__file__).parents[1]
_STATE = _ROOT / ".demo"
_DELTACTL = Path(sys.executable).with_name("deltactl")
_EXAMPLE = "examples/megatron-177b"
_FIRST = "megatron-177b"
_SECOND = "second-job"
_LENDING = "examples/lending"
_BORROWER = "borrower"
_NEWCOMER = "newcomer"
_WAIT_SECONDS = 300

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
    _step("Start etcd, kube-apiserver, the controller and the switch driver, all on loopback")
    with ControlPlane() as plane:
        cluster = _Cluster(
            plane, {name: plane.spawn(name, [str(_DELTACTL), name]) for name in ("controller", "driver")}
        )
        _step("Apply a fabric of 24 blocks, and Megatron-177B on all of its 384 GPUs")
        cluster.show("apply", "-f", f"{_EXAMPLE}/fabric.yaml", "-f", f"{_EXAMPLE}/job.yaml")
        cluster.wait_until_ready(_FIRST)
        _step("Apply a second job that needs the same GPUs")
        cluster.show("apply", "-f", f"{_EXAMPLE}/second-job.yaml")
        print(f"\n{_SECOND} waits: {cluster.wait(_SECOND, 'Admitted', 'False')}")
        cluster.show("get", "trainingjobs")
        cluster.show("get", "ocsconfigs")
        yield cluster


def _run() -> None:
    with _two_jobs() as cluster:
        _step("Delete the first job: the second takes its place")
        cluster.show("delete", "trainingjob", _FIRST)
        cluster.wait_until_ready(_SECOND)
        cluster.show("get", "trainingjobs")
        cluster.show("get", "ocsconfigs")
        _lend_and_recall(cluster)
        cluster.show("events")
    _step("Everything is stopped. To explore a running cluster: make demo-up")


def _lend_and_recall(cluster: _Cluster) -> None:
    _step("On another fabric, a job borrows the ports that nobody uses")
    cluster.show("apply", "-f", f"{_LENDING}/fabric.yaml", "-f", f"{_LENDING}/{_BORROWER}.yaml")
    cluster.wait_until_ready(_BORROWER)
    cluster.show_loan(_BORROWER)
    _step("A job without a placement arrives, and the loans in its way are recalled")
    cluster.show("apply", "-f", f"{_LENDING}/{_NEWCOMER}.yaml")
    for drain in cluster.wait_for(_BORROWER, "a recall", lambda found: found.get("draining")):
        links = ", ".join(f"{link['circuits']} on {link['a']} <-> {link['b']}" for link in drain["links"])
        print(f"\nThese circuits of {_BORROWER} drain until {drain['until']}: {links}")
    cluster.wait_until_ready(_NEWCOMER)
    cluster.show_loan(_BORROWER)
    cluster.show("get", "trainingjobs")


def _up() -> None:
    """Start `_serve` in the background, and relay its output until it lets go of it."""
    argv = [sys.executable, "-u", "-m", "testbed.demo", "serve"]
    server = subprocess.Popen(
        argv, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, start_new_session=True
    )
    try:
        for line in server.stdout or ():
            print(line.decode(errors="replace"), end="")
    except BaseException:
        server.terminate()
        server.wait()
        raise
    if not (_STATE / "env").exists():
        sys.exit(server.wait())


def _serve() -> None:
    with _pid_file() as pid_file:
        if not _try_lock(pid_file):
            print(f"The demo is already running.\n{_how_to_explore()}")
            return
        pid_file.truncate(0)
        print(os.getpid(), file=pid_file, flush=True)
        try:
            _forget_cluster()
            with _two_jobs() as cluster:
                _publish(cluster.plane)
                _step("The cluster stays up")
                print(_how_to_explore(), flush=True)
                for stream in (sys.stdout, sys.stderr):
                    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
                signal.pause()
        finally:
            _forget_cluster()


def _down() -> None:
    with _pid_file() as pid_file:
        # Only a live server holds the lock, so a stale pid that now names another process is never signalled.
        if _try_lock(pid_file):
            print("The demo is not running.")
        else:
            pid_file.seek(0)
            os.kill(int(pid_file.read()), signal.SIGTERM)
            fcntl.flock(pid_file, fcntl.LOCK_EX)
            print("The demo is stopped.")
        shutil.rmtree(_STATE)


def _publish(plane: ControlPlane) -> None:
    (_STATE / "cluster").symlink_to(plane.folder)
    path = shlex.quote(f"{program('kubectl').parent}{os.pathsep}{_DELTACTL.parent}{os.pathsep}")
    (_STATE / "env").write_text(f'export KUBECONFIG={shlex.quote(str(plane.kubeconfig))} PATH={path}"$PATH"\n')


def _forget_cluster() -> None:
    for name in ("env", "cluster"):
        (_STATE / name).unlink(missing_ok=True)


def _how_to_explore() -> str:
    return f"""
  . .demo/env                       # points kubectl at it, in this shell only
  kubectl get delta -A
  kubectl describe trainingjob {_SECOND}
  kubectl delete trainingjob {_FIRST}
  tail .demo/cluster/controller.log
  make demo-down"""


def _pid_file() -> TextIO:
    _STATE.mkdir(exist_ok=True)
    return (_STATE / "pid").open("a+")


def _try_lock(file: TextIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _step(title: str) -> None:
    print(f"\n==> {title}", flush=True)


def _main() -> None:
    command = {"": _run, "run": _run, "up": _up, "down": _down, "serve": _serve}.get(" ".join(sys.argv[1:]))
    if command is None:
        sys.exit(__doc__)
    os.chdir(_ROOT)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        command()
    except SetupError as error:
        sys.exit(f"error: {error}")
    except subprocess.CalledProcessError as error:
        sys.exit(f"error: kubectl {shlex.join(error.cmd[1:])}\n{error.stderr}")


if __name__ == "__main__":
    _main()
