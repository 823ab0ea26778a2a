"""The package works once installed, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from testbed.cluster.control_plane import ControlPlane
from testbed.cluster.practice import pretend_nodes
from tests.pages import Reader

ROOT = Path(__file__).parents[1]


def run(*argv, cwd):
    env = {key: value for key, value in os.environ.items() if not key.startswith(("PYTHONPATH", "GIT_"))}
    done = subprocess.run(argv, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(source):
    # build makes the wheel from the sdist, so this checks both.
    run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    (built,) = (source / "dist").glob("*.whl")
    return str(built)


def git_url(source):
    run("git", "init", cwd=source)
    run("git", "add", ".", cwd=source)
    settings = ["-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    run("git", *settings, "commit", "--no-verify", "-m", "Snapshot", cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_installed_package_plans_an_example_and_runs_the_tutorial(package, tmp_path):
    source, prefix = tmp_path / "source", tmp_path / "venv"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".venv", ".git", ".demo", ".*_cache", "build", "dist"))
    venv.create(prefix, symlinks=True)
    python = prefix / "bin/python"
    # Borrow the dependencies and pip. A folder named in a .pth file does not have its own .pth files read, so the
    # editable install of the checkout stays out of sight.
    (site_packages,) = prefix.glob("lib/python*/site-packages")
    (site_packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed"]
    run(python, "-m", "pip", "install", *offline, package(source), cwd=tmp_path)
    shutil.rmtree(source)

    for module in ("delta_ocs", "delta_operator"):
        location = run(python, "-c", f"import {module}; print({module}.__path__[0])", cwd=tmp_path)
        assert Path(location.strip()).samefile(site_packages / module)

    for command in ("deltactl", "kubectl-delta"):
        output = run(prefix / "bin" / command, "plan", ROOT / "examples/small.yaml", "-o", "json", cwd=tmp_path)
        (job,) = (item for item in json.loads(output)["items"] if item["kind"] == "TrainingJob")
        assert job["status"]["phase"] == "Ready"
        assert job["status"]["guaranteed"]["links"]

    follow_tutorial(prefix / "bin", tmp_path)


def follow_tutorial(programs, folder):
    """On the cluster that `make tutorial-up` starts, with the installed deltactl as the operator too."""
    with ControlPlane() as plane, pretend_nodes(plane):
        plane.start_scheduling()
        reader = Reader(plane.env, folder, programs)
        for command in ("controller", "driver"):
            plane.spawn(command, [programs / "deltactl", command], reader.env)
        reader.follow_tutorial()
