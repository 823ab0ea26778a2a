"""What a workload must change before the operator can place its pods."""

from collections.abc import Iterator

from delta_operator.api.pods import GATE, JOB_LABEL
from delta_operator.api.quoting import quote
from delta_operator.api.rendezvous import STANDALONE, rendezvous_backends
from delta_operator.importers.workloads.kinds import Pods, Workload

_NOT_BY_INDEX = {"c10d", "etcd", "etcd-v2", STANDALONE}


def advice(workload: Workload, trainers: list[Pods], job_name: str) -> list[str]:
    """A sentence for each thing that is lacking. `trainers` are the pods that have GPUs."""
    sentences = list(workload.faults)
    if workload.absent:
        sentences.append(f"The pods' template is in {workload.absent}, which is not in the file and was not checked.")
    lacking: dict[str, list[str]] = {}
    for pods in workload.groups:
        for problem in _problems(pods, job_name, trainers) if pods in trainers else _of_helpers(pods):
            lacking.setdefault(problem, []).append(pods.title)
    for problem, titles in lacking.items():
        sentences.append(f"In {' and '.join(titles).replace(' and the template of', ' and')}: {problem}.")
    return sentences


def _problems(pods: Pods, job_name: str, trainers: list[Pods]) -> Iterator[str]:
    pod = pods.template.spec
    label = pods.template.metadata.labels.get(JOB_LABEL)
    if label is None:
        yield f"add the label {JOB_LABEL}: {job_name}"
    elif label != job_name:
        yield f"the label {JOB_LABEL} is {quote(label)}, and must be {quote(job_name)}"
    if not _is_gated(pods):
        yield f"add schedulingGates: [{{name: {GATE}}}], unless the chart's gatePolicy adds it"
    backends: set[str] = set()
    for container in pod.containers:
        variables = [(variable.name, variable.value) for variable in container.env]
        backends |= rendezvous_backends((*container.command, *container.args), variables)
    if sum(each.count for each in trainers) > 1:
        for backend in sorted(backends & _NOT_BY_INDEX):
            yield f"use --rdzv-backend=static with the pod's index as --node-rank, since {backend} ranks pods otherwise"
    if "NCCL_ALGO" not in _words(pods):
        yield "set NCCL_ALGO=Ring unless the image does, since circuits are planned for rings"


def _of_helpers(pods: Pods) -> Iterator[str]:
    if JOB_LABEL in pods.template.metadata.labels or _is_gated(pods):
        yield f"remove the label {JOB_LABEL} and the gate, since these pods have no GPUs"


def _is_gated(pods: Pods) -> bool:
    return any(gate.get("name") == GATE for gate in pods.template.spec.scheduling_gates)


def _words(pods: Pods) -> str:
    """All that the containers' commands and variables say."""
    words: list[str] = []
    for container in pods.template.spec.containers:
        words += [*container.command, *container.args, *(variable.name for variable in container.env)]
    return " ".join(words)
