"""Leaving a cluster running in the background, and stopping it again."""

import fcntl
import os
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TextIO

from testbed.cluster.control_plane import ControlPlane
from testbed.cluster.programs import program
from testbed.demo.setting import DELTACTL, step

_STATE = Path(__file__).parents[2] / ".demo"


def up(command: str) -> None:
    """Start a command that calls `serve`, and relay its output until it lets go of it."""
    argv = [sys.executable, "-u", "-m", "testbed.demo", command]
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


def serve(cluster: AbstractContextManager[ControlPlane], things_to_try: Sequence[str]) -> None:
    """Keep the cluster up until `down` is called. A clone has one at a time."""
    with _pid_file() as pid_file:
        if not _try_lock(pid_file):
            print("A cluster is running already. Use it with `. .demo/env`, or stop it with `make demo-down`.")
            return
        pid_file.truncate(0)
        print(os.getpid(), file=pid_file, flush=True)
        try:
            _forget_cluster()
            with cluster as plane:
                _publish(plane)
                step("The cluster stays up")
                print(_how_to_explore(things_to_try), flush=True)
                for stream in (sys.stdout, sys.stderr):
                    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
                signal.pause()
        finally:
            _forget_cluster()


def down() -> None:
    """Returns once all that `serve` started has ended."""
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
    path = shlex.quote(f"{program('kubectl').parent}{os.pathsep}{DELTACTL.parent}{os.pathsep}")
    (_STATE / "env").write_text(f'export KUBECONFIG={shlex.quote(str(plane.kubeconfig))} PATH={path}"$PATH"\n')


def _forget_cluster() -> None:
    for name in ("env", "cluster"):
        (_STATE / name).unlink(missing_ok=True)


def _how_to_explore(things_to_try: Sequence[str]) -> str:
    commands = [
        ". .demo/env                       # points kubectl at it, in this shell only",
        *things_to_try,
        "tail .demo/cluster/controller.log",
        "make demo-down",
    ]
    return "".join(f"\n  {command}" for command in commands)


def _pid_file() -> TextIO:
    _STATE.mkdir(exist_ok=True)
    return (_STATE / "pid").open("a+")


def _try_lock(file: TextIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
