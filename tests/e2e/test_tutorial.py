"""The tutorial on kind, where its pods start. tests/test_packaging.py follows it on the practice cluster."""

import json
import os

import pytest

from testbed.cluster.chart import CHART
from testbed.cluster.practice import BLOCK_LABEL
from tests.pages import CLEAN_UP, TUTORIAL, Reader, sections

pytestmark = pytest.mark.skipif("E2E_KUBECONFIG" not in os.environ, reason="it needs kubelets, which make e2e-kind has")

GPUS = "16"
STAND_IN = """[sh, -c, "trap exit TERM; sleep 600 & wait"]"""


class KindReader(Reader):
    """Each of kind's two nodes is a whole block. There is no Megatron and no GPU, so the pods only sleep."""

    def __init__(self, cluster, folder):
        super().__init__(cluster.env, folder)
        workload = self.folder / "workload.yaml"
        text = workload.read_text().replace("example.com/megatron:1.0", cluster.image)
        workload.write_text(text.replace("[bash, train.sh]", STAND_IN))
        nodes = cluster.kubectl("get", "nodes", "-o", "jsonpath={.items[*].metadata.name}").stdout.split()
        self.blocks = dict(zip(nodes, ("b0", "b1"), strict=True))

    def run(self, command):
        """In the words of the practice cluster."""
        printed = super().run(command).replace("Running", "Pending")
        for node, block in self.blocks.items():
            printed = printed.replace(node, f"{block}-a")
        return printed


def test_the_tutorial_s_pods_run(cluster, tmp_path):
    # test_release.py leaves its fabric behind, and a release with no pods.
    cluster.kubectl("delete", "delta", "--all", "--all-namespaces", check=False)
    repository, tag = cluster.image.rsplit(":", 1)
    values = f"--set=image.repository={repository},image.tag={tag}"
    cluster.helm("upgrade", "delta", CHART, "--install", "--create-namespace", "--reset-values", "--wait", values)
    reader = KindReader(cluster, tmp_path)
    for node, block in reader.blocks.items():
        cluster.kubectl("label", "node", node, f"{BLOCK_LABEL}={block}")
        capacity = json.dumps({"status": {"capacity": {"nvidia.com/gpu": GPUS}}})
        cluster.kubectl("patch", "node", node, "--subresource=status", "-p", capacity)
    allocatable = r"--for=jsonpath={.status.allocatable.nvidia\.com/gpu}=" + GPUS
    cluster.kubectl("wait", "nodes", "--all", allocatable, "--timeout=2m")

    reader.follow_tutorial(before=CLEAN_UP)
    running = cluster.kubectl("wait", "--for=condition=Ready", "pods", "-l", "delta-ocs.dev/job=gpt", "--timeout=2m")
    assert running.stdout.count("condition met") == 4
    reader.follow(*sections(TUTORIAL)[CLEAN_UP])
