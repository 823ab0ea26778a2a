"""The operator under the chart's roles, beside the real scheduler, Kueue, JobSet and Kubeflow controllers."""

import itertools
import json
import subprocess

import pytest
import yaml

from testbed.cluster.controllers import plane_with_controllers
from testbed.cluster.practice import pretend_nodes
from testbed.cluster.programs import source_folder
from testbed.cluster.waiting import until
from tests.cluster.support import DELTACTL, Process
from tests.pages import TASKS, Reader, sections
from tests.real.workloads import GPU, NodeSite, batch_job, job_set, replicated, template

KUEUE = "kueue.x-k8s.io"
_numbers = itertools.count()


@pytest.fixture(scope="module")
def plane():
    with plane_with_controllers() as plane:
        processes = [Process(plane, command) for command in ("controller", "driver")]
        for process in processes:
            process.start()
        yield plane
        for process in processes:
            assert process.stop() == 0
            assert "unexpected error" not in process.log and "forbidden" not in process.log, process.log


@pytest.fixture
def site(plane):
    return NodeSite(plane, f"site{next(_numbers)}")


@pytest.mark.parametrize("example", ["job", "jobset", "pytorchjob"])
def test_each_example_runs_over_circuits(site, example):
    name = site.example(example)
    pods = site.bound(name, 4)
    placement = site.ready(name)["status"]["placement"]["replicas"]
    by_rank = [
        replica["blocks"][stage] for stage in (0, 1) for replica in placement for _ in range(2 // len(placement))
    ]
    assert site.blocks_of(pods) == by_rank
    assert set(site.circuits().values()) == {name}
    site.report(pods, "Succeeded")
    site.job_when(name, "Ready", "False", "WorkloadCompleted")


def test_a_train_job_runs(site):
    runtime = yaml.safe_load((source_folder("trainer") / "manifests/base/runtimes/torch_distributed.yaml").read_text())
    runtime["spec"]["template"]["spec"]["replicatedJobs"][0]["template"]["spec"]["template"] = template("t", 8, "node")
    site.create(runtime)
    spec = {"runtimeRef": {"name": runtime["metadata"]["name"]}, "trainer": {"numNodes": 4}}
    train = {"apiVersion": "trainer.kubeflow.org/v1alpha1", "kind": "TrainJob", "metadata": {"name": "t"}, "spec": spec}
    site.submit(train, 32, stages=4)
    assert site.blocks_of(site.bound("t", 4)) == site.planned("t")


def test_a_job_set_whose_workers_depend_on_its_leader_starts(site):
    after = [{"name": "first", "status": "Ready"}]
    parts = replicated("s", "first", 1, jobs=2), replicated("s", "second", 2, dependsOn=after)
    site.submit(job_set("s", *parts), 32, stages=4)
    site.report(site.bound("s", 2), "Running")
    assert site.blocks_of(site.bound("s", 4)) == site.planned("s")


def test_a_job_set_with_exclusive_placement_starts(site):
    workload = job_set("s", replicated("s", "first", 2), replicated("s", "second", 2))
    workload["metadata"]["annotations"] = {"alpha.jobset.sigs.k8s.io/exclusive-topology": site.label}
    site.submit(workload, 32, stages=4, placement={"replicas": [{"blocks": ["b2", "b2", "b0", "b0"]}]})
    assert site.blocks_of(site.bound("s", 4)) == ["b2", "b2", "b0", "b0"]


def test_a_job_set_resumes_after_one_pod_has_succeeded(site):
    site.submit(job_set("s", replicated("s", "first", 1), replicated("s", "second", 3)), 32, stages=4)
    done, *_ = site.bound("s", 4)
    site.report([done], "Succeeded")
    until(lambda: site.get("job", "s-first-0")["status"].get("succeeded"))
    site.kubectl("delete", "pod", done["metadata"]["name"])
    site.kubectl("patch", "jobset", "s", "--type=merge", "-p", '{"spec": {"suspend": true}}')
    site.reap("s", 3)
    site.kubectl("patch", "jobset", "s", "--type=merge", "-p", '{"spec": {"suspend": false}}')
    assert site.blocks_of(site.bound("s", 3)) == site.planned("s")[1:]


@pytest.mark.parametrize("launcher_works", [False, True])
def test_an_mpi_launcher_that_waits_for_its_workers_starts(site, launcher_works):
    workers = 4 - launcher_works
    launcher = template("m") if launcher_works else {"spec": {"containers": [{"name": "launcher", "image": "none"}]}}
    spec = {
        "launcherCreationPolicy": "WaitForWorkersReady",
        "runLauncherAsWorker": launcher_works,
        "mpiReplicaSpecs": {
            "Launcher": {"replicas": 1, "template": launcher},
            "Worker": {"replicas": workers, "template": template("m")},
        },
    }
    mpi = {"apiVersion": "kubeflow.org/v2beta1", "kind": "MPIJob", "metadata": {"name": "m"}, "spec": spec}
    site.submit(mpi, 32, stages=4)
    site.report(site.bound("m", workers), "Running")
    until(lambda: site.get("job", "m-launcher"))
    assert site.blocks_of(site.bound("m", 4)) == site.planned("m")


def test_a_job_goes_round_a_cordoned_node_and_a_foreign_pod(site):
    site.kubectl("cordon", f"{site.name}-b0-1")
    spec = {"nodeName": f"{site.name}-b1-0", "containers": template("", 1)["spec"]["containers"]}
    site.create({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "foreign"}, "spec": spec})
    site.submit(batch_job("j", 2), 16)
    assert site.blocks_of(site.bound("j", 2)) == ["b2", "b2"]


def test_two_small_jobs_and_a_large_one_share_a_block(site):
    here = {"replicas": [{"blocks": ["b0"]}]}
    for name in ("small", "little"):
        site.submit(batch_job(name, 1, 4), 4, per_pod=4, placement=here)
        site.bound(name, 1)
    site.submit(batch_job("large", 1), 8, placement=here)
    assert site.blocks_of(site.bound("large", 1)) == ["b0"]


def test_a_job_set_restarts_round_a_lost_node(site):
    site.submit(job_set("s", replicated("s", "all", 4), failurePolicy={"maxRestarts": 3}), 32, stages=2)
    pods = site.bound("s", 4)
    assert site.planned("s") == ["b0", "b1"]
    lost = pods[0]["spec"]["nodeName"]
    status = json.dumps({"status": {"conditions": [{"type": "Ready", "status": "Unknown"}]}})
    site.kubectl("patch", "node", lost, "--subresource=status", "-p", status)
    site.job_when("s", "Degraded", "True", "NodesUnavailable")
    assert f"node {lost} is not ready" in site.message("s", "Degraded")

    site.report(pods[:1], "Failed")
    site.reap("s", 3)
    assert site.blocks_of(site.bound("s", 4)) == ["b2", "b2", "b1", "b1"]
    site.job_when("s", "Degraded", "False")
    assert set(site.circuits().values()) == {"s"}


def test_a_fabric_is_drafted_from_the_nodes_and_planned_with_them(site, tmp_path):
    def deltactl(*arguments):
        return subprocess.run([DELTACTL, *arguments], env=site.plane.env, capture_output=True, text=True)

    assert f'did you mean "{site.label}"' in deltactl("init", "--fabric-from-nodes", site.label + "x").stderr
    draft = deltactl("init", "--fabric-from-nodes", site.label).stdout
    assert [block["gpus"] for block in yaml.safe_load(draft)["spec"]["blocks"]] == [16] * 3
    site.kubectl("cordon", f"{site.name}-b0-1")
    (tmp_path / "fabric.yaml").write_text(draft)
    (tmp_path / "cluster.yaml").write_text(site.kubectl("get", "nodes,pods", "-A", "-o", "yaml").stdout)
    (tmp_path / "job.yaml").write_text(deltactl("init", "--gpus=16", "--gpus-per-pod=8", "--pipeline=1").stdout)
    (job,) = (
        each for each in json.loads(deltactl("plan", tmp_path, "-ojson").stdout)["items"] if "Job" in each["kind"]
    )
    assert job["status"]["placement"] == {"replicas": [{"blocks": ["b1"]}]}


def make_queue(site, *, check=False, topology=None):
    """A queue with quota for all the site's GPUs. Returns the label that puts a workload in it."""

    def kueue(kind, name=site.name, **fields):
        return {"apiVersion": f"{KUEUE}/v1beta2", "kind": kind, "metadata": {"name": name}, **fields}

    flavor = {"nodeLabels": {"example.com/site": site.name}}
    quota = {
        "coveredResources": [GPU],
        "flavors": [{"name": site.name, "resources": [{"name": GPU, "nominalQuota": 48}]}],
    }
    queue = {"namespaceSelector": {}, "preemption": {"withinClusterQueue": "LowerPriority"}, "resourceGroups": [quota]}
    if check:
        site.create(kueue("AdmissionCheck", spec={"controllerName": "delta-ocs.dev/circuits"}))
        queue["admissionChecksStrategy"] = {"admissionChecks": [{"name": site.name}]}
    if topology:
        site.create(kueue("Topology", spec={"levels": [{"nodeLabel": each} for each in topology]}))
        flavor["topologyName"] = site.name
    site.create(
        kueue("ResourceFlavor", spec=flavor),
        kueue("WorkloadPriorityClass", value=100),
        kueue("ClusterQueue", spec=queue),
        kueue("LocalQueue", spec={"clusterQueue": site.name}),
    )
    return {f"{KUEUE}/queue-name": site.name}


def check_of(site, job):
    workloads = json.loads(site.kubectl("get", "workloads", "-o", "json").stdout)["items"]
    own = (each for each in workloads if each["metadata"]["ownerReferences"][0]["name"] == job)
    return next((check for each in own for check in each.get("status", {}).get("admissionChecks", ())), {})


@pytest.mark.parametrize("check", [False, True])
def test_a_preempted_job_gives_way_and_comes_back(site, check):
    queued = make_queue(site, check=check)
    site.submit(batch_job("low", 4, **queued), 32, stages=2)
    site.bound("low", 4)
    site.submit(batch_job("later", 4, **queued), 32, stages=2)
    assert "placement" not in site.job_when("later", "Admitted", "False", "WaitingForKueue")["status"]
    site.kubectl("delete", "job/later", "trainingjob/later")

    site.submit(batch_job("high", 4, **queued, **{f"{KUEUE}/priority-class": site.name}), 32, stages=2)
    site.job_when("low", "Ready", "False", "WaitingForKueue")
    assert set(site.circuits().values()) == {"low"}
    site.reap("low", 4)
    pods = site.bound("high", 4)
    assert set(site.circuits().values()) == {"high"}
    site.report(pods, "Succeeded")
    site.bound("low", 4)


def test_the_admission_check_holds_a_workload_until_its_circuits_are_up(site):
    queued = make_queue(site, check=True)
    site.apply_job("outsider", ("b0", "b1", "b2"), gpus=48)
    site.ready("outsider")
    site.submit(batch_job("j", 4, **queued), 32, stages=2)
    until(lambda: "It waits for 32 GPUs" in check_of(site, "j").get("message", ""))
    assert (check_of(site, "j")["state"], site.pods("j")) == ("Pending", [])

    plain = batch_job("plain", 1, **queued)
    del plain["spec"]["template"]["metadata"]
    site.create(plain, batch_job("orphan", 1, **queued))
    until(lambda: check_of(site, "plain").get("state") == "Ready")
    until(lambda: "TrainingJob orphan, which does not exist" in check_of(site, "orphan").get("message", ""))
    site.kubectl("delete", "trainingjob", "outsider")
    site.bound("j", 4)


@pytest.mark.parametrize("hosts", [[], ["kubernetes.io/hostname"]], ids=["blocks", "hosts"])
def test_kueue_s_topology_assignment_is_wired(site, hosts):
    queued = make_queue(site, check=bool(hosts), topology=[site.label, *hosts])
    # Alone, the operator would take b0 and b1. The flavor's label leaves Kueue b1 and b2.
    site.kubectl("label", "nodes", "-l", f"{site.label}=b0", "example.com/site-")
    workload = batch_job("j", 4, **queued)
    workload["spec"]["template"]["metadata"]["annotations"] = {f"{KUEUE}/podset-preferred-topology": site.label}
    site.submit(workload, 32, stages=4)
    blocks = site.blocks_of(site.bound("j", 4))
    assert (blocks, set(blocks)) == (site.planned("j"), {"b1", "b2"})
    assert set(site.circuits().values()) == {"j"}


def test_the_manual_s_task(plane, tmp_path):
    reader = Reader(plane.env, tmp_path)
    with pretend_nodes(plane):
        reader.follow_tutorial(before="3. See the plan")
        reader.follow(*sections(TASKS)["Use Kueue"])
        until(lambda: len(reader.run("kubectl get pods -o jsonpath={..nodeName}").split()) == 4)
    assert reader.run("kubectl get workloads -o jsonpath={..admissionChecks[*].state}") == "Ready"
