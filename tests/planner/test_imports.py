import subprocess
import sys

import pytest

from testbed import cases

UNUSED = {"aiohttp", "gurobipy", "kopf", "kubernetes", "kubernetes_asyncio", "matplotlib", "networkx"}


@pytest.mark.parametrize(("rate_control", "solver"), [("false", {"highspy"}), ("true", set())])
def test_plan_imports_nothing_that_it_does_not_use(rate_control, solver):
    """Under rate control, HiGHS solves the syncs' linear program."""
    text = (cases.FOLDER / "deepseek-671b.yaml").read_text()
    text = text.replace("  portGbps:", f"  rateControl: {rate_control}\n  portGbps:")
    command = [sys.executable, "-X", "importtime", "-c", "from delta_operator.cli.main import main; main()"]
    done = subprocess.run([*command, "plan", "-"], input=text, capture_output=True, check=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & (UNUSED | solver)
