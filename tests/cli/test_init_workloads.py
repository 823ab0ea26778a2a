"""`deltactl init` on the manifest that runs a job's pods."""

import copy
import json
import random
from pathlib import Path

import pytest
import yaml

from tests.cli.running import deltactl, listed

EXAMPLES = Path(__file__).parents[2] / "examples" / "workloads"
MODEL = (
    "--num-layers 24 --hidden-size 1024 --num-attention-heads 16 --seq-length 2048 --vocab-size 32000"
    " --micro-batch-size 1 --global-batch-size 512 --bf16"
)
TRAIN = f"torchrun pretrain_gpt.py {MODEL} --pipeline-model-parallel-size"
PRESET = "--set model.preset=llama-3.1-8b --tensor 4 --pipeline 2 --micro-batches 16"


def template(gpus=8, **changes):
    container = {"name": "node", "image": "trainer", "command": [*TRAIN.split(), "4"]}
    container["resources"] = {"limits": {"nvidia.com/gpu": gpus}}
    return {"spec": {"restartPolicy": "Never", "containers": [container | changes]}}


def manifest(api_version, kind, spec, name="gpt"):
    return {"apiVersion": api_version, "kind": kind, "metadata": {"name": name, "namespace": "research"}, "spec": spec}


def job(pods=None, name="gpt", **changes):
    spec = {"completionMode": "Indexed", "completions": 4, "parallelism": 4, "template": pods or template()}
    return manifest("batch/v1", "Job", spec | changes, name)


def replicated(name, replicas, pods, parallelism=1):
    return {"name": name, "replicas": replicas, "template": {"spec": {"parallelism": parallelism, "template": pods}}}


def config_map(**data):
    return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "settings"}, "data": data}


def train_job(**spec):
    return manifest("trainer.kubeflow.org/v1alpha1", "TrainJob", {"runtimeRef": {"name": "torch"}, **spec})


def pytorch_job(master, worker, **spec):
    roles = {"Master": {"template": master}, "Worker": {"replicas": 3, "template": worker}}
    return manifest("kubeflow.org/v1", "PyTorchJob", {"pytorchReplicaSpecs": roles, **spec})


RUNTIME = manifest(
    "trainer.kubeflow.org/v1alpha1",
    "ClusterTrainingRuntime",
    {"mlPolicy": {"numNodes": 4}, "template": {"spec": {"replicatedJobs": [replicated("node", 1, template())]}}},
    "torch",
)
JOBS = [replicated("logs", 1, template(0, command=["tail"])), replicated("workers", 2, template(), parallelism=2)]
ROLES = {"Launcher": {"template": template(0)}, "Worker": {"replicas": 4, "template": template(command=["sshd"])}}
TRAINER = {"numNodes": 4, "command": [*TRAIN.split(), "4"], "resourcesPerNode": {"limits": {"nvidia.com/gpu": "8"}}}
FILES = {
    "Job": [job()],
    "Job among others": [job(), config_map(), job(template(0), "prepare")],
    "JobSet": [manifest("jobset.x-k8s.io/v1alpha2", "JobSet", {"replicatedJobs": JOBS})],
    "PyTorchJob": [pytorch_job(template(), template())],
    "MPIJob": [manifest("kubeflow.org/v2beta1", "MPIJob", {"mpiReplicaSpecs": ROLES})],
    "TrainJob": [train_job(trainer=TRAINER)],
    "TrainJob with its runtime": [train_job(), RUNTIME],
}


def init(*objects, flags=""):
    return deltactl("init", "-", *flags.split(), stdin=yaml.safe_dump_all(objects))


def job_of(result):
    assert result.exit_code == 0, result.stderr
    return yaml.safe_load(result.stdout)


def refusal(result):
    assert (result.exit_code, result.stdout) == (2, "")
    return result.stderr


@pytest.mark.parametrize("objects", FILES.values(), ids=FILES)
def test_each_kind_gives_the_whole_job(objects):
    result = init(*objects)
    spec = job_of(result)["spec"]
    assert job_of(result)["metadata"] == {"name": "gpt", "namespace": "research"}
    assert (spec["gpus"], spec["gpusPerPod"], spec["parallelism"]["pipeline"], spec["microBatches"]) == (32, 8, 4, 64)
    assert spec["workloadRef"] == {"apiVersion": objects[0]["apiVersion"], "kind": objects[0]["kind"], "name": "gpt"}
    assert deltactl("init", "-", stdin=listed(*objects)).stdout == result.stdout


FROM_MAP = {"name": "PP", "valueFrom": {"configMapKeyRef": {"name": "settings", "key": "STAGES"}}}
CHAINED = [{"name": "A", "value": "4"}, {"name": "PP", "value": "$(A)"}]


@pytest.mark.parametrize(
    "container",
    [
        {"command": ["torchrun"], "args": [*TRAIN.split()[1:], "$(PP)"], "env": CHAINED},
        {"command": [], "args": [*MODEL.split(), "--pipeline-model-parallel-size", 4]},
        {"command": ["/bin/bash", "-ec"], "args": [f"cd $(pwd)\n{TRAIN} \\\n  $$PP"], "env": [FROM_MAP]},
        {"command": ["sh", "-c", f"{TRAIN} $STAGES"], "envFrom": [{"configMapRef": {"name": "settings"}}]},
        {"command": ["bash", "-c", f'{TRAIN} "$@"', "--"], "args": ["4"]},
        {"command": ["bash", "/run/train.sh", "2"], "volumeMounts": [{"name": "scripts", "mountPath": "/run"}]},
    ],
)
def test_the_command_is_read_with_the_containers_environment(container):
    pods = template(**container)
    pods["spec"]["volumes"] = [{"name": "scripts", "configMap": {"name": "settings"}}]
    settings = config_map(STAGES="4", **{"train.sh": f"#!/bin/bash\n{TRAIN} $(($1 * 2))"})
    assert job_of(init(job(pods), settings)) == job_of(init(job()))


def test_a_variable_from_outside_the_file_is_asked_for():
    workload = job(template(command=["sh", "-c", f"{TRAIN} ${{PP:-2}}"], env=[FROM_MAP]))
    assert "--env PP=VALUE" in refusal(init(workload))
    assert job_of(init(workload, flags="--env PP=4")) == job_of(init(job()))


def test_env_fills_in_a_template():
    pods = template("$GPUS", command=[*TRAIN.split()[:-1], "--pipeline-model-parallel-size=${PP}"])
    workload = job(pods, parallelism="${NODES}")
    assert "give --env NODES=VALUE" in refusal(init(workload))
    assert "give --env GPUS=VALUE" in refusal(init(workload, flags="--env NODES=4"))
    assert job_of(init(workload, flags="--env NODES=4 --env GPUS=8 --env PP=4")) == job_of(init(job()))


def test_the_node_selector_gives_the_gpu():
    pods = template()
    pods["spec"]["nodeSelector"] = {"nvidia.com/gpu.product": "NVIDIA-A100-SXM4-80GB"}
    assert job_of(init(job(pods)))["spec"]["model"]["gpu"] == "A100"


@pytest.mark.parametrize("example", ["job.yaml", "jobset.yaml", "pytorchjob.yaml"])
def test_another_program_needs_flags_and_the_examples_lack_nothing(example):
    message = refusal(deltactl("init", EXAMPLES / example))
    assert "--set model.preset" in message
    assert "--micro-batches" in message
    result = deltactl("init", EXAMPLES / example, *PRESET.split())
    written = next(yaml.safe_load_all((EXAMPLES / example).read_text()))
    written["spec"]["model"]["gpu"] = "H100"
    written["spec"]["slowdownTolerance"] = "0%"
    assert job_of(result) == written
    assert all("assumed" in line for line in result.stderr.splitlines())


@pytest.mark.parametrize(
    ("workload", "warning"),
    [
        (job(), "add the label delta-ocs.dev/job: gpt"),
        (job(), "add schedulingGates: [{name: delta-ocs.dev/circuits}]"),
        (job(), "NCCL_ALGO=Ring"),
        (job(completionMode="NonIndexed"), "completionMode: Indexed"),
        (job(completions=8), "would not run at once"),
        (job(template(env=[{"name": "PET_RDZV_BACKEND", "value": "c10d"}])), "--rdzv-backend=static"),
        (job(template(env=[{"name": "PET_NPROC_PER_NODE", "value": "4"}])), "starts 4 processes in a pod of 8 GPUs"),
        (job(template(envFrom=[{"configMapRef": {"name": "site"}}])), '"site" is not in the file'),
        (pytorch_job(template(), template(), elasticPolicy={}), "Leave out elasticPolicy"),
        (train_job(trainer=TRAINER), 'ClusterTrainingRuntime "torch"'),
    ],
)
def test_what_the_template_lacks_is_said(workload, warning):
    assert warning in init(workload).stderr


MARKED = {
    "metadata": {"labels": {"delta-ocs.dev/job": "gpt"}},
    "spec": {"schedulingGates": [{"name": "delta-ocs.dev/circuits"}]},
}
PATCH = {"trainingRuntimeSpec": {"template": {"spec": {"replicatedJobs": [replicated("node", 1, MARKED)]}}}}


@pytest.mark.parametrize(
    "spec", [{"podTemplateOverrides": [MARKED | {"targetJobs": [{"name": "node"}]}]}, {"runtimePatches": [PATCH]}]
)
def test_a_train_job_may_patch_its_runtime(spec):
    assert "delta-ocs.dev" in init(train_job(), RUNTIME).stderr
    assert "delta-ocs.dev" not in init(train_job(**spec), RUNTIME).stderr


def test_flags_win_and_a_mismatch_is_said():
    result = init(job(), flags="--name other --namespace team --gpus 64")
    assert job_of(result)["metadata"] == {"name": "other", "namespace": "team"}
    for words in ("delta-ocs.dev/job: other", 'namespace "research"', "4 pods of 8 GPUs"):
        assert words in result.stderr


def test_one_of_several_workloads_is_chosen_by_name():
    objects = [job(), job(template(4), "small")]
    assert "--set workloadRef.name=NAME" in refusal(init(*objects))
    assert job_of(init(*objects, flags="--set workloadRef.name=small"))["spec"]["gpus"] == 16


@pytest.mark.parametrize(
    ("workload", "cause"),
    [
        (manifest("apps/v1", "StatefulSet", {}), "apps/v1 StatefulSet"),
        (job() | {"kind": None}, "needs both apiVersion and kind"),
        (job(template(0)), "give --gpus-per-pod"),
        (job(parallelism=0), "has no pods"),
        (job(parallelism="${NODES}"), "spec.parallelism: must be a whole number"),
        (job(template(command=["sh", "-c", "echo 'a"])), "the ' is never closed"),
        (pytorch_job(template(4), template(8)), "4 and 8 GPUs"),
        (train_job(), "numNodes is missing"),
        (job(template(env=[{"name": "A", "value": "x"}, *[{"name": "A", "value": "$(A)$(A)"}] * 40])), "16 MiB"),
    ],
)
def test_bad_workloads_are_refused(workload, cause):
    assert cause in refusal(init(workload))


def places(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places(value[key])


def test_a_field_of_any_shape_gives_a_job_or_a_refusal():
    chance = random.Random(0)
    for _ in range(150):
        objects = copy.deepcopy(chance.choice(list(FILES.values())))
        parent, key = chance.choice([place for place in places(objects) if "torchrun" not in place[0]])
        parent[key] = chance.choice([None, -1, 10**30, "", "x", True, [], [[]], {}, {"a": []}])
        assert deltactl("init", "-", stdin=listed(*objects)).exit_code in (0, 2), json.dumps(objects)
