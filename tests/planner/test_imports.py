import subprocess
import sys
from pathlib import Path

import pytest

from testbed import cases

UNUSED = {"aiohttp", "gurobipy", "kopf", "kubernetes", "kubernetes_asyncio", "matplotlib", "networkx"}
EXAMPLES = Path(__file__).parents[2] / "examples"


def imported_by_plan(file, text=""):
    command = [sys.executable, "-X", "importtime", "-c", "from delta_operator.cli.entry import main; main()"]
    done = subprocess.run([*command, "plan", file], input=text, capture_output=True, check=True, text=True)
    assert all(line.startswith("import time:") for line in done.stderr.splitlines())
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize("example", ["small.yaml", "lending"])
def test_a_small_job_needs_no_compiler(example):
    imported = imported_by_plan(EXAMPLES / example)
    assert "numpy" in imported
    assert not imported & (UNUSED | {"numba", "highspy", "rich"})


@pytest.mark.parametrize(("rate_control", "solver"), [("false", {"highspy"}), ("true", set())])
def test_plan_imports_nothing_that_it_does_not_use(rate_control, solver):
    """Under rate control, HiGHS solves the syncs' linear program."""
    text = (cases.FOLDER / "deepseek-671b.yaml").read_text()
    text = text.replace("  portGbps:", f"  rateControl: {rate_control}\n  portGbps:")
    imported = imported_by_plan("-", text)
    assert "numba" in imported
    assert not imported & (UNUSED | solver)
