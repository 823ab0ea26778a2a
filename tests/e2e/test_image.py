"""The image by itself. `make test-image` builds it and runs these."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from testbed.cluster.image import container

ROOT = Path(__file__).parents[2]
IMAGE = os.environ.get("E2E_IMAGE")

pytestmark = pytest.mark.skipif(not IMAGE, reason="make test-image runs it")


@pytest.fixture(scope="module")
def run():
    with container(IMAGE, {"NUMBA_DEBUG_CACHE": "1", "DELTA_ALWAYS_COMPILE": "1"}, {}) as command:

        def run(*arguments, stdin=""):
            done = subprocess.run([*command, *arguments], input=stdin, capture_output=True, text=True)
            assert done.returncode == 0, done.stdout + done.stderr
            return done.stdout + done.stderr

        yield run


def python(code):
    with container(IMAGE, {}, {}, entry_point="python") as command:
        return subprocess.run([*command, "-c", code], stdout=subprocess.PIPE, text=True, check=True).stdout


def test_it_is_not_root_and_can_write_nowhere():
    code = "import os; print(os.getuid(), *(os.access(each, os.W_OK) for each in ('/', '/tmp', '/opt/delta/compiled')))"
    assert python(code).split() == ["65532", "False", "False", "False"]


def test_every_compiled_function_is_cached():
    """If one is missing, have hack/warm.py plan something that calls it."""
    wanted = {
        f"{path.stem}.{name}"
        for path in (*ROOT.glob("delta/**/*.py"), *ROOT.glob("operator/**/*.py"))
        for name in re.findall(r"^@compiled\ndef (\w+)", path.read_text(), re.M)
    }
    files = python("import glob; print(*glob.glob('/opt/delta/compiled/*/*.nbi'))")
    assert wanted and set(re.findall(r"/(\w+\.\w+)-\d+", files)) == wanted


@pytest.mark.parametrize(
    ("algorithm", "rate_control"), [("auto", False), ("auto", True), ("fast", False), ("topo", False), ("joint", True)]
)
def test_a_job_that_the_build_did_not_plan_compiles_nothing(run, algorithm, rate_control):
    text = (ROOT / "testbed/cases/ragged.yaml").read_text()
    text = text.replace("  portGbps:", f"  rateControl: {rate_control}\n  portGbps:")
    output = run("plan", "-", f"--algorithm={algorithm}", "--time-limit=3s", stdin=text)
    assert "data loaded from '/opt/delta/compiled/" in output
    assert "cache lacks" not in output
