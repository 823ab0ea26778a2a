"""The fields of Kubernetes' workloads that bear on a job. Whatever else a manifest holds is ignored."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import Field, ValidationError

from delta_operator.api.base import ForeignPart
from delta_operator.api.field_errors import explain
from delta_operator.api.pods import whole_devices
from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile, line_of

_PLACEHOLDER = re.compile(r"(?<!\$)\$(?:(\w+)|\{(\w+)\})")
_MAX_FILLED = 256
_Part = TypeVar("_Part", bound=ForeignPart)


class Metadata(ForeignPart):
    name: str | None = None
    namespace: str | None = None
    labels: dict[str, str] = Field(default={})


class Variable(ForeignPart):
    name: str
    value: str = ""
    value_from: dict[str, Any] | None = None


class Resources(ForeignPart):
    limits: dict[str, str] = Field(default={})
    requests: dict[str, str] = Field(default={})

    @property
    def gpus(self) -> int:
        """Of any maker: the fabric, which names the resource, is not at hand."""
        quantities = self.requests | self.limits
        counts = {name: count for name, count in quantities.items() if name.endswith("/gpu")}
        for name, count in counts.items():
            if not re.fullmatch(r"[0-9]{1,9}k?", count):
                raise UnreadableFile(f"the limit of {quote(name)} {_not_a_number(count)}")
        return sum(map(whole_devices, counts.values()))


class Mount(ForeignPart):
    name: str
    mount_path: str
    sub_path: str = ""


class Container(ForeignPart):
    name: str = ""
    command: tuple[str, ...] = ()
    args: tuple[str, ...] = ()
    working_dir: str = ""
    env: tuple[Variable, ...] = ()
    env_from: tuple[dict[str, Any], ...] = ()
    resources: Resources = Resources()
    volume_mounts: tuple[Mount, ...] = ()
    restart_policy: str | None = None


class PodSpec(ForeignPart):
    containers: tuple[Container, ...] = ()
    init_containers: tuple[Container, ...] = ()
    scheduling_gates: tuple[dict[str, str], ...] = ()
    node_selector: dict[str, str] = Field(default={})
    affinity: dict[str, Any] = Field(default={})
    volumes: tuple[dict[str, Any], ...] = ()
    resource_claims: tuple[dict[str, Any], ...] = ()


class Template(ForeignPart):
    metadata: Metadata = Metadata()
    spec: PodSpec = PodSpec()

    @property
    def gpus(self) -> int:
        """Those of its containers and sidecars, as the controller counts them."""
        sidecars = [each for each in self.spec.init_containers if each.restart_policy == "Always"]
        return sum(each.resources.gpus for each in (*self.spec.containers, *sidecars))


class JobSpec(ForeignPart):
    parallelism: int = Field(default=1, ge=0)
    completions: int | None = Field(default=None, ge=0)
    completion_mode: str | None = None
    template: Template = Template()


class JobTemplate(ForeignPart):
    metadata: Metadata = Metadata()
    spec: JobSpec = JobSpec()


class ReplicatedJob(ForeignPart):
    name: str = ""
    replicas: int = Field(default=1, ge=0)
    template: JobTemplate = JobTemplate()


class JobSetSpec(ForeignPart):
    replicated_jobs: tuple[ReplicatedJob, ...] = ()


class Replicas(ForeignPart):
    replicas: int = Field(default=1, ge=0)
    template: Template = Template()


class KubeflowSpec(ForeignPart):
    """A PyTorchJob's or an MPIJob's."""

    pytorch_replica_specs: dict[str, Replicas] = Field(default={})
    mpi_replica_specs: dict[str, Replicas] = Field(default={})
    nproc_per_node: str | None = None
    elastic_policy: dict[str, Any] | None = None


class Trainer(ForeignPart):
    command: tuple[str, ...] = ()
    args: tuple[str, ...] = ()
    env: tuple[Variable, ...] = ()
    num_nodes: int | None = Field(default=None, ge=0)
    num_proc_per_node: str | None = None
    resources_per_node: Resources | None = None


class PodOverride(Template):
    target_jobs: tuple[Metadata, ...] = ()


class TrainJobSpec(ForeignPart):
    runtime_ref: dict[str, str] = Field(default={})
    trainer: Trainer = Trainer()
    pod_template_overrides: tuple[PodOverride, ...] = ()
    pod_spec_overrides: tuple[dict[str, Any], ...] = ()
    runtime_patches: tuple[dict[str, Any], ...] = ()


def part(model: type[_Part], parent: Any, *path: str) -> _Part:
    """The part of an object at a path, which is empty if it is left out."""
    value = parent
    for step in path:
        value = value.get(step, {}) if isinstance(value, dict) else value
    try:
        return model.model_validate(value)
    except ValidationError as error:
        problem = explain(error, model)[0]
        if (detail := error.errors()[0])["type"] == "int_parsing":
            problem = replace(problem, message=_not_a_number(detail["input"]))
        separator = "." if problem.path else ": "
        line = line_of(parent, (*path, *problem.path))
        raise UnreadableFile(f"{'.'.join(path)}{separator if path else ''}{problem}", line) from None


def fill_in(parent: Any, variables: Mapping[str, str]) -> None:
    """Do as envsubst does, in values of one word. Longer ones are scripts, in which a shell expands variables."""
    keys = list(parent) if isinstance(parent, dict) else range(len(parent)) if isinstance(parent, list) else ()
    for key in keys:
        value = parent[key]
        if not isinstance(value, str):
            fill_in(value, variables)
        elif len(value) <= _MAX_FILLED and len(value.split()) == 1:
            parent[key] = _PLACEHOLDER.sub(lambda found: variables.get(found[1] or found[2], found[0]), value)


def _not_a_number(text: str) -> str:
    placeholder = _PLACEHOLDER.fullmatch(text)
    advice = f"; give --env {placeholder[1] or placeholder[2]}=VALUE" if placeholder else ""
    return f"must be a whole number (got {quote(text)}){advice}"
