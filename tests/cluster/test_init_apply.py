"""`deltactl init workload.yaml | kubectl apply -f -` on the real API server and Job controller."""

import json

import pytest
import yaml

from testbed.cluster.waiting import until
from tests.cli.running import deltactl
from tests.cli.test_init_workloads import MARKED, job, template

pytestmark = pytest.mark.usefixtures("controller", "driver")


def test_the_job_from_a_manifest_releases_its_pods(site):
    pods = template(gpus=4)
    pods["metadata"] = MARKED["metadata"]
    pods["spec"] |= MARKED["spec"]
    workload = job(pods)
    workload["metadata"]["namespace"] = site.name
    label = f"example.com/{site.name}"
    room = {"nvidia.com/gpu": "4", "pods": "9"}
    for index in range(4):
        metadata = {"name": f"{site.name}-b{index}", "labels": {label: f"b{index}"}}
        node = {"apiVersion": "v1", "kind": "Node", "metadata": metadata, "status": {"allocatable": room}}
        site.kubectl("create", "-f", "-", stdin=json.dumps(node))
    site.apply_fabric(blockLabel=label)
    site.kubectl("apply", "-f", "-", stdin=yaml.safe_dump(workload))

    # What the API server returns has its defaults and its status too.
    stored = site.kubectl("get", "jobs", "-o", "yaml").stdout
    result = deltactl("init", "-", "--fabric", site.name, stdin=stored)
    assert result.stdout == deltactl("init", "-", "--fabric", site.name, stdin=yaml.safe_dump(workload)).stdout
    site.plane.kubectl("apply", "-f", "-", stdin=result.stdout)

    def blocks():
        items = json.loads(site.kubectl("get", "pods", "-o", "json").stdout)["items"]
        return {pod["spec"].get("nodeSelector", {}).get(label) for pod in items}

    assert site.ready("gpt")["spec"]["workloadRef"] == {"apiVersion": "batch/v1", "kind": "Job", "name": "gpt"}
    until(lambda: blocks() == {"b0", "b1", "b2", "b3"})
    site.kubectl("delete", "jobs,pods", "--all", "--force", "--wait=false")
    assert until(lambda: site.get("trainingjob", "gpt")["status"]["phase"] == "Finished")
