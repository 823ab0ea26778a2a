"""What `make demo` does before it has a cluster, and leaving one in the background."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
GO = '#!/bin/sh\n[ "$1" = version ] && echo go version go9.0.0 && exit\necho no build today; exit 1\n'
FAILS = "#!/bin/sh\necho not today; exit 1\n"


def demo(folder, programs, **variables):
    """Its output on a machine that has only these programs, and an empty cache. They fail, which ends it."""
    for name, script in programs.items():
        (folder / name).write_text(script)
        (folder / name).chmod(0o755)
    env = {key: value for key, value in os.environ.items() if key not in ("KUBEBUILDER_ASSETS", "FROM_SOURCE")}
    env |= {"PATH": str(folder), "XDG_CACHE_HOME": str(folder / "cache")} | variables
    argv = [sys.executable, "-m", "testbed.demo", "run"]
    done = subprocess.run(argv, cwd=ROOT, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    assert done.returncode == 1, done.stdout
    return done.stdout


def test_a_plan_and_the_ways_round_a_build_come_before_it(tmp_path):
    printed = demo(tmp_path, {"go": GO})
    parts = ["default/gpt   Ready", "Ctrl-C", "micromamba", "KUBEBUILDER_ASSETS", "Building etcd", "no build today"]
    assert sorted(parts, key=printed.index) == parts


@pytest.mark.parametrize("manager", ["micromamba", "mamba", "conda"])
def test_with_conda_forge_there_is_no_talk_of_a_build(tmp_path, manager):
    printed = demo(tmp_path, {"go": GO, manager: FAILS})
    assert printed.startswith("Installing etcd")


def test_the_demo_installs_no_development_tools():
    dry_run = ["make", "--dry-run", "--always-make", "demo", "tutorial-up", "demo-down"]
    commands = subprocess.run(dry_run, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    (install,) = (line for line in commands.splitlines() if "pip install" in line)
    assert install.endswith("--editable .")


def test_tutorial_up_returns_and_leaves_a_cluster_until_down(tmp_path):
    # A copy has its own .demo, so that a cluster which the developer has left running is not touched.
    for folder in ("testbed", "crds"):
        shutil.copytree(ROOT / folder, tmp_path / folder)

    def run(*argv):
        return subprocess.run(argv, cwd=tmp_path, capture_output=True, text=True, check=True, timeout=300).stdout

    command = sys.executable, "-m", "testbed.demo"
    try:
        assert ". .demo/env" in run(*command, "tutorial-up")
        cluster_folder = (tmp_path / ".demo/cluster").resolve()
        assert "node/b0-a" in run("sh", "-c", ". .demo/env && kubectl get nodes -o name")
        assert "running already" in run(*command, "up")
    finally:
        stopped = run(*command, "down")
    assert stopped == "The demo is stopped.\n"
    assert not cluster_folder.exists()
