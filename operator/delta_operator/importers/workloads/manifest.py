"""A job from the manifest that runs its pods: a Job, a JobSet, a PyTorchJob, an MPIJob or a TrainJob."""

import re
from dataclasses import replace
from typing import Any

from delta_operator.api.base import GROUP, part_at
from delta_operator.api.pods import JOB_LABEL
from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile, line_of, parse
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.gpu_types import put_gpu_type
from delta_operator.importers.megatron.arguments import read_launch
from delta_operator.importers.megatron.launch import Launch, NoLaunch, launch_in
from delta_operator.importers.shell.launchers import NODES, PER_NODE
from delta_operator.importers.source import Source
from delta_operator.importers.workloads.advice import advice
from delta_operator.importers.workloads.containers import command_of, environment_of, files_of, unread_variables
from delta_operator.importers.workloads.kinds import KINDS, Object, Pods, Workload
from delta_operator.importers.workloads.parts import Metadata, PodSpec, fill_in, part

_GPU_PRODUCT = re.compile(r"gpu[./_-](product|name|type|model|class)|accelerator")
_SHAPE = ("model.layers", "model.hiddenSize", "model.attentionHeads")
_MOST_NAMED = 5


def is_workload(documents: list[Any]) -> bool:
    """Whether a file holds other projects' Kubernetes objects. `read` refuses by name those that run no training."""
    return any(map(_lacks_type, documents)) or any(_group(each) != GROUP for each in _objects(documents))


def read_workload(source: Source, draft: Draft) -> None:
    """Fill in a draft from the one workload of a file, and say what that workload still lacks."""
    documents = parse(source.text.encode(errors="replace"))
    if untyped := next(filter(_lacks_type, documents), None):
        raise UnreadableFile("a Kubernetes object needs both apiVersion and kind", line_of(untyped, ()))
    objects = _objects(documents)
    fill_in(objects, source.environment)
    chosen, workload = _chosen(objects, draft)
    trainers = [pods for pods in workload.groups if pods.count and pods.template.gpus]
    # GPUs from a resource claim, or from a runtime that is not in the file, cannot be counted.
    trainers = trainers or [pods for pods in workload.groups if pods.count and pods.template.spec.resource_claims]
    trainers = trainers or [pods for pods in workload.groups if pods.count]
    if not trainers:
        raise UnreadableFile(f"the {chosen['kind']} has no pods")
    _identity(chosen, trainers, draft)
    _size(workload, trainers, draft)
    launch = _launch(source, objects, workload, trainers, draft)
    gpu_type = _gpu_type(trainers[0].template.spec)
    if launch and "model.preset" in draft.values and "--num-layers" not in launch.options:
        draft.warn("The command has some of Megatron's options, but no --num-layers. None of them was read.")
        launch = None
    if launch:
        _compare_size(launch, trainers, draft)
        read_launch(replace(launch, gpu_type=gpu_type), draft)
    else:
        _model_from_flags(gpu_type, draft)
    for sentence in advice(workload, trainers, str(draft.values.get("metadata.name"))):
        draft.warn(sentence)


def _lacks_type(document: Any) -> bool:
    is_object = isinstance(document, dict) and document.keys() >= {"metadata", "spec"}
    return is_object and not _objects([document])


def _objects(documents: list[Any]) -> list[Object]:
    objects = []
    for document in documents:
        items = document if isinstance(document, list) else part_at(document, "items")
        if isinstance(items, list):
            objects += _objects(items)
        elif isinstance(part_at(document, "kind"), str) and isinstance(part_at(document, "apiVersion"), str):
            objects.append(document)
    return objects


def _group(each: Object) -> str:
    return str(each["apiVersion"].rpartition("/")[0])


def _chosen(objects: list[Object], draft: Draft) -> tuple[Object, Workload]:
    """Workloads without GPUs, such as one that prepares data, give way to one that has some."""
    found = [
        (each, KINDS[_group(each), each["kind"]](each, objects))
        for each in objects
        if (_group(each), each["kind"]) in KINDS
    ]
    if not found:
        kinds = list(dict.fromkeys(quote(f"{each['apiVersion']} {each['kind']}") for each in objects))[:_MOST_NAMED]
        raise UnreadableFile(
            f"found no Job, JobSet, PyTorchJob, MPIJob or TrainJob, only {', '.join(kinds)}; "
            "give the training script instead, with --gpus and --gpus-per-pod"
        )
    # `kubectl get` lists the Jobs that a JobSet has made beside it.
    found = [pair for pair in found if not part_at(pair[0], "metadata", "ownerReferences")] or found
    wanted = draft.values.get("workloadRef.name")
    found = [pair for pair in found if part_at(pair[0], "metadata", "name") == wanted] or found
    found = [pair for pair in found if any(pods.template.gpus for pods in pair[1].groups)] or found
    if len(found) > 1:
        names = ", ".join(quote(part_at(each, "metadata", "name")) for each, _ in found[:_MOST_NAMED])
        raise UnreadableFile(f"holds {len(found)} workloads ({names}); choose one with --set workloadRef.name=NAME")
    return found[0]


def _identity(chosen: Object, trainers: list[Pods], draft: Draft) -> None:
    metadata = part(Metadata, chosen, "metadata")
    draft.put("metadata.name", trainers[0].template.metadata.labels.get(JOB_LABEL), "the pods' label")
    draft.put("metadata.name", metadata.name or Unknown(f"the {chosen['kind']} has no metadata.name"))
    draft.put("metadata.namespace", metadata.namespace)
    if metadata.namespace not in (None, draft.values.get("metadata.namespace")):
        draft.warn(f"The workload is in the namespace {quote(metadata.namespace)}, and must be in the job's.")
    if metadata.name or "workloadRef.name" in draft.values:
        draft.put("workloadRef.apiVersion", chosen["apiVersion"])
        draft.put("workloadRef.kind", chosen["kind"])
        draft.put("workloadRef.name", metadata.name)
    else:
        draft.warn("The workload has no name yet, so the job has no workloadRef and will not finish by itself.")


def _size(workload: Workload, trainers: list[Pods], draft: Draft) -> None:
    pods = sum(each.count for each in trainers)
    sizes = sorted({each.template.gpus for each in trainers})
    if len(sizes) > 1:
        raise UnreadableFile(f"its pods ask for {' and '.join(map(str, sizes))} GPUs, and all must ask for the same")
    elsewhere = f", and {workload.absent} is not in the file" if workload.absent else ""
    if "gpus" in draft.values and not sizes[0] and workload.is_counted and draft.count("gpus") % pods == 0:
        draft.put("gpusPerPod", draft.count("gpus") // pods, f"--gpus over {pods} pods")
    draft.put(
        "gpusPerPod",
        sizes[0] or Unknown(f"no container has a limit such as nvidia.com/gpu{elsewhere}"),
        "the pods' limit",
    )
    per_pod = draft.count("gpusPerPod")
    if not workload.is_counted:
        draft.put("gpus", Unknown(f"trainer.numNodes is missing{elsewhere}"))
    # With no GPUs per pod this is never printed: the job is refused for that field.
    draft.put("gpus", pods * per_pod, f"{pods} pods x {per_pod} GPUs")
    if workload.is_counted and sizes[0] and (per_pod, draft.count("gpus")) != (sizes[0], pods * sizes[0]):
        draft.warn(f"The workload has {pods} pods of {sizes[0]} GPUs, which is not the job's size. Change it to match.")


def _launch(
    source: Source, objects: list[Object], workload: Workload, trainers: list[Pods], draft: Draft
) -> Launch | None:
    """The first command that is Megatron's. An MPIJob has it in a pod without GPUs."""
    unread: dict[str, None] = {}
    launch = None
    groups = trainers + [pods for pods in workload.groups if pods not in trainers]
    containers = [(each, pods.template.spec) for pods in groups for each in pods.template.spec.containers]
    for container, pod in containers:
        variables = workload.variables | environment_of(container, objects, source.environment)
        variables |= {"PWD": container.working_dir} if container.working_dir else {}
        command = command_of(container, variables) + list(source.arguments)
        unread |= dict.fromkeys(unread_variables(container, objects))
        try:
            launch = launch_in(Source("", source.path, variables), command, files_of(container, pod, objects))
        except NoLaunch:
            continue
        except UnreadableFile as error:
            if not _has_model(draft):
                raise UnreadableFile(f"the command of the container {quote(container.name)}: {error}") from None
            unread[f"The command of the container {quote(container.name)} was not read: {error}."] = None
            continue
        break
    for sentence in unread:
        draft.warn(sentence)
    return launch


def _compare_size(launch: Launch, trainers: list[Pods], draft: Draft) -> None:
    nodes = launch.number(NODES)
    per_node = launch.number(PER_NODE)
    pods = sum(each.count for each in trainers)
    if isinstance(per_node, int) and draft.count("gpusPerPod") not in (0, per_node):
        draft.warn(f"The command starts {per_node} processes in a pod of {draft.count('gpusPerPod')} GPUs.")
    if isinstance(nodes, int) and nodes != pods:
        draft.warn(f"The command expects {nodes} nodes, and the workload has {pods} pods.")


def _gpu_type(pod: PodSpec) -> str | None:
    """The one product that the pod's node selector, or else its required affinity, allows."""
    for key, value in pod.node_selector.items():
        if _GPU_PRODUCT.search(key):
            return value
    products = set()
    terms = part_at(pod.affinity, "nodeAffinity", "requiredDuringSchedulingIgnoredDuringExecution", "nodeSelectorTerms")
    for term in _listed(terms):
        for rule in _listed(part_at(term, "matchExpressions")):
            if part_at(rule, "operator") == "In" and _GPU_PRODUCT.search(str(part_at(rule, "key"))):
                products |= set(map(str, _listed(part_at(rule, "values"))))
    return products.pop() if len(products) == 1 else None


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _has_model(draft: Draft) -> bool:
    return "model.preset" in draft.values or all(field in draft.values for field in _SHAPE)


def _model_from_flags(gpu_type: str | None, draft: Draft) -> None:
    draft.remarks.append(
        "The size is from the workload. Its command has no Megatron arguments, so flags give the rest."
    )
    if not _has_model(draft):
        why = "the command has no Megatron arguments, so the model needs --layers, --hidden-size, --attention-heads"
        draft.put("model.preset", Unknown(f"{why} and --vocabulary-size, or a preset"))
    put_gpu_type(gpu_type, draft)
    draft.assume("model.sequenceLength", 4096)
    draft.assume("parallelism.tensor", 1)
    draft.assume("parallelism.pipeline", 1)
    draft.divide_batch(Unknown("the batch size is not known without --global-batch-size"))
