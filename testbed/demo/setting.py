"""What the demo and the tutorial run on: the control plane's programs, and the operator."""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from testbed.cluster.control_plane import ControlPlane
from testbed.cluster.practice import pretend_nodes
from testbed.cluster.programs import minutes_to_build, program

DELTACTL = Path(sys.executable).with_name("deltactl")
CONTROL_PLANE = ("etcd", "kube-apiserver", "kubectl")
SCHEDULING = ("kube-scheduler", "kube-controller-manager")
_FIRST_PLAN = "examples/small.yaml"


def provide(programs: Sequence[str]) -> None:
    """Install or build the programs. Before a long build, show the product, and the ways round that build."""
    if minutes := minutes_to_build(programs):
        step("First, a plan for one job, which needs no cluster")
        print(f"\n$ deltactl plan {_FIRST_PLAN}", flush=True)
        subprocess.run([DELTACTL, "plan", _FIRST_PLAN], check=True)
        step(f"The rest needs Kubernetes, which will now be built from source: once, in {minutes} min or more")
        unforced = " without FROM_SOURCE" if os.environ.get("FROM_SOURCE") else ""
        print(
            f"""
To skip the build, press Ctrl-C, and then do one of these:

  - Put micromamba, mamba or conda on the path, and run this again{unforced}.
  - Set KUBEBUILDER_ASSETS to a folder that has these programs, and run this again:
    {", ".join(programs)}
  - Go on with no cluster: .venv/bin/deltactl explain gpt {_FIRST_PLAN}
""",
            flush=True,
        )
    for name in programs:
        program(name)


def start_operator(plane: ControlPlane) -> dict[str, subprocess.Popen[bytes]]:
    return {name: plane.spawn(name, [str(DELTACTL), name]) for name in ("controller", "driver")}


@contextmanager
def practice_cluster() -> Iterator[ControlPlane]:
    """It has nodes and no fabric, which is where the tutorial starts."""
    step("Start Kubernetes with pretend nodes, the controller and the switch driver, all on loopback")
    with ControlPlane() as plane, pretend_nodes(plane):
        plane.start_scheduling()
        start_operator(plane)
        yield plane


def step(title: str) -> None:
    print(f"\n==> {title}", flush=True)
