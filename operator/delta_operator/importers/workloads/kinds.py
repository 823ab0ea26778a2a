"""The pods that each kind of workload starts, as its own controller would make them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from delta_operator.api.base import part_at
from delta_operator.api.quoting import quote
from delta_operator.importers.workloads.parts import (
    Container,
    JobSetSpec,
    JobSpec,
    KubeflowSpec,
    Metadata,
    PodOverride,
    PodSpec,
    ReplicatedJob,
    Template,
    Trainer,
    TrainJobSpec,
    part,
)

_TRAINER_LABEL = "trainer.kubeflow.org/trainjob-ancestor-step"
_TRAINER = "node"

Object = dict[str, Any]


@dataclass(frozen=True)
class Pods:
    """Pods of one template."""

    title: str
    """How a message names the template."""
    count: int
    template: Template


@dataclass
class Workload:
    """What a manifest says of its pods."""

    groups: list[Pods]
    variables: dict[str, str] = field(default_factory=dict)
    """What the workload's controller adds to each container's environment."""
    faults: list[str] = field(default_factory=list)
    """Why its pods would get no index, or the wrong ranks."""
    absent: str = ""
    """An object that defines the pods in part, and that is not in the file."""
    is_counted: bool = True


def _job(job: Object, _: list[Object]) -> Workload:
    spec = part(JobSpec, job, "spec")
    workload = Workload([Pods("the pods' template", _pods_at_once(spec), spec.template)])
    if spec.completion_mode != "Indexed":
        workload.faults.append("The Job lacks completionMode: Indexed, so its pods would have no index.")
    if (spec.completions or 0) > spec.parallelism:
        workload.faults.append("The Job's parallelism is less than its completions, so its pods would not run at once.")
    return workload


def _pods_at_once(spec: JobSpec) -> int:
    return spec.parallelism if spec.completions is None else min(spec.parallelism, spec.completions)


def _job_set(job_set: Object, _: list[Object]) -> Workload:
    workload = Workload([])
    for job in part(JobSetSpec, job_set, "spec").replicated_jobs:
        spec = job.template.spec
        workload.groups.append(
            Pods(f"the template of {quote(job.name)}", job.replicas * _pods_at_once(spec), spec.template)
        )
        # A JobSet makes its Jobs indexed unless they say otherwise.
        if spec.completion_mode == "NonIndexed" and spec.template.gpus:
            workload.faults.append(f"{quote(job.name)} lacks completionMode: Indexed, so its pods would have no index.")
    return workload


def _kubeflow_job(job: Object, _: list[Object]) -> Workload:
    spec = part(KubeflowSpec, job, "spec")
    roles = spec.pytorch_replica_specs or spec.mpi_replica_specs
    workload = Workload(
        [Pods(f"the template of {quote(role)}", each.replicas, each.template) for role, each in roles.items()]
    )
    if spec.pytorch_replica_specs:
        pods = sum(group.count for group in workload.groups)
        per_node = spec.nproc_per_node or str((spec.elastic_policy or {}).get("nProcPerNode", "auto"))
        processes = pods * (int(per_node) if per_node.isdecimal() and len(per_node) < 10 else 1)
        workload.variables = {"PET_NNODES": str(pods), "PET_NPROC_PER_NODE": per_node, "WORLD_SIZE": str(processes)}
    if spec.elastic_policy is not None:
        workload.faults.append(
            "Leave out elasticPolicy: the job's size is fixed, and c10d would not rank pods by index."
        )
    return workload


def _train_job(job: Object, beside: list[Object]) -> Workload:
    spec = part(TrainJobSpec, job, "spec")
    kind = spec.runtime_ref.get("kind", "ClusterTrainingRuntime")
    name = spec.runtime_ref.get("name", "")
    runtime = named(beside, kind, name)
    jobs = part(JobSetSpec, runtime or {}, "spec", "template", "spec").replicated_jobs
    labelled = [each for each in jobs if each.template.metadata.labels.get(_TRAINER_LABEL) == "trainer"]
    base = next(iter(labelled + [each for each in jobs if each.name == _TRAINER]), ReplicatedJob(name=_TRAINER))
    template = base.template.spec.template
    for patch in _patches(spec, base.name):
        template = _patched(template, patch)
    policy = part(Trainer, runtime or {}, "spec", "mlPolicy")
    nodes = spec.trainer.num_nodes or policy.num_nodes or 1
    per_node = spec.trainer.num_proc_per_node or part_at(runtime, "spec", "mlPolicy", "torch", "numProcPerNode")
    return Workload(
        [Pods("the trainer's template", nodes, _with_trainer(template, spec.trainer))],
        variables={"PET_NNODES": str(nodes), "PET_NPROC_PER_NODE": str(per_node or "auto")},
        absent="" if runtime else f"the {kind} {quote(name)}",
        is_counted=bool(runtime or spec.trainer.num_nodes),
    )


def _patches(spec: TrainJobSpec, job: str) -> list[Template]:
    """Kubeflow Trainer has had three fields for changes to its runtime's pods."""
    overrides = list(spec.pod_template_overrides)
    for old in spec.pod_spec_overrides:
        overrides.append(part(PodOverride, {"targetJobs": old.get("targetJobs", []), "spec": old}))
    patches: list[Template] = [each for each in overrides if Metadata(name=job) in each.target_jobs]
    for patch in spec.runtime_patches:
        jobs = part(JobSetSpec, patch, "trainingRuntimeSpec", "template", "spec").replicated_jobs
        patches += [each.template.spec.template for each in jobs if each.name == job]
    return patches


def _patched(template: Template, patch: Template) -> Template:
    pod = template.spec
    containers = {each.name: each for each in pod.containers}
    for change in patch.spec.containers:
        old = containers.get(change.name, Container(name=change.name))
        added = {"env": old.env + change.env, "volume_mounts": old.volume_mounts + change.volume_mounts}
        containers[change.name] = old.model_copy(update=added)
    changes = {
        "containers": tuple(containers.values()),
        "scheduling_gates": pod.scheduling_gates + patch.spec.scheduling_gates,
        "node_selector": pod.node_selector | patch.spec.node_selector,
        "affinity": patch.spec.affinity or pod.affinity,
        "volumes": pod.volumes + patch.spec.volumes,
    }
    labels = template.metadata.labels | patch.metadata.labels
    return Template(metadata=Metadata(labels=labels), spec=pod.model_copy(update=changes))


def _with_trainer(template: Template, trainer: Trainer) -> Template:
    containers = {each.name: each for each in template.spec.containers}
    old = containers.pop(_TRAINER, Container(name=_TRAINER))
    changes = {
        "command": trainer.command or old.command,
        "args": trainer.args or old.args,
        "env": old.env + trainer.env,
        "resources": trainer.resources_per_node or old.resources,
    }
    pod: PodSpec = template.spec.model_copy(
        update={"containers": (old.model_copy(update=changes), *containers.values())}
    )
    return Template(metadata=template.metadata, spec=pod)


def named(objects: list[Object], kind: str, name: object) -> Object | None:
    """The object of this kind and name, if the file has it."""
    return next((each for each in objects if each["kind"] == kind and part_at(each, "metadata", "name") == name), None)


KINDS: dict[tuple[str, str], Callable[[Object, list[Object]], Workload]] = {
    ("batch", "Job"): _job,
    ("jobset.x-k8s.io", "JobSet"): _job_set,
    ("kubeflow.org", "PyTorchJob"): _kubeflow_job,
    ("kubeflow.org", "MPIJob"): _kubeflow_job,
    ("trainer.kubeflow.org", "TrainJob"): _train_job,
}
"""By API group and kind. Each is given the workload, and all the objects of its file."""
