"""The CustomResourceDefinitions, derived from the models."""

import re
from dataclasses import dataclass
from typing import Any

from delta_operator.api.allocation import OCSAllocation
from delta_operator.api.base import GROUP, VERSION, Resource
from delta_operator.api.config import OCSConfig
from delta_operator.api.fabric import OCSFabric
from delta_operator.api.job import TrainingJob
from delta_operator.api.rules import VALIDATIONS

Schema = dict[str, Any]


def _column(name: str, type_: str, path: str, *, wide: bool = False) -> Schema:
    return {"name": name, "type": type_, "jsonPath": path} | ({"priority": 1} if wide else {})


def _condition(type_: str, field: str = "status") -> str:
    return f'.status.conditions[?(@.type=="{type_}")].{field}'


@dataclass(frozen=True)
class _Kind:
    model: type[Resource]
    short_name: str
    columns: tuple[Schema, ...]
    written_by_people: bool = False
    """The operator's own records hold specs that were checked once already, so they get no CEL rules."""


_KINDS = (
    _Kind(
        OCSFabric,
        "ocsf",
        (
            _column("Accepted", "string", _condition("SpecAccepted")),
            _column("GPUs Used", "integer", ".status.total.gpusInUse"),
            _column("Guaranteed Ports", "integer", ".status.total.guaranteedPorts"),
            _column("Borrowed Ports", "integer", ".status.total.borrowedPorts", wide=True),
            _column("Free Ports", "integer", ".status.total.freePorts"),
            _column("Message", "string", _condition("SpecAccepted", "message"), wide=True),
        ),
        written_by_people=True,
    ),
    _Kind(
        TrainingJob,
        "tj",
        (
            _column("Fabric", "string", ".spec.fabric"),
            _column("GPUs", "integer", ".spec.gpus"),
            _column("Phase", "string", ".status.phase"),
            _column("Reason", "string", _condition("Admitted", "reason")),
            _column("Ports", "integer", ".status.granted.ports"),
            _column("Entitled", "integer", ".status.entitledPorts"),
            _column("Iteration", "string", ".status.rounded.iteration"),
            _column("NCT", "string", ".status.rounded.nct"),
            _column("Ideal", "string", ".status.rounded.ideal", wide=True),
            _column("Degraded", "string", _condition("Degraded"), wide=True),
            _column("Accepted", "string", _condition("SpecAccepted"), wide=True),
            _column("Message", "string", _condition("Admitted", "message"), wide=True),
        ),
        written_by_people=True,
    ),
    _Kind(
        OCSAllocation,
        "ocsa",
        (
            _column("Fabric", "string", ".spec.fabric"),
            _column("Job Namespace", "string", ".spec.job.namespace"),
            _column("Job", "string", ".spec.job.name"),
            _column("GPUs", "integer", ".spec.admittedSpec.gpus"),
            _column("Revision", "integer", ".spec.revision"),
            _column("Search", "string", ".spec.search.summary", wide=True),
        ),
    ),
    _Kind(
        OCSConfig,
        "ocsc",
        (
            _column("Driver", "string", ".spec.driver"),
            _column("Reachable", "string", _condition("Reachable")),
            _column("Applied", "string", _condition("Applied")),
            _column("Circuits Up", "integer", ".status.circuitsUp"),
            _column("Message", "string", _condition("Applied", "message"), wide=True),
        ),
    ),
)


def definitions() -> list[Schema]:
    """One CustomResourceDefinition for each kind."""
    return [_definition(kind) for kind in _KINDS]


def _definition(kind: _Kind) -> Schema:
    model = kind.model
    version = {
        "name": VERSION,
        "served": True,
        "storage": True,
        "additionalPrinterColumns": [*kind.columns, _column("Age", "date", ".metadata.creationTimestamp")],
        **({"subresources": {"status": {}}} if "status" in model.model_fields else {}),
        "schema": {"openAPIV3Schema": _root_schema(kind)},
    }
    return {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{model.plural}.{GROUP}"},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced" if model.namespaced else "Cluster",
            "names": {
                "kind": model.__name__,
                "listKind": f"{model.__name__}List",
                "plural": model.plural,
                "singular": model.__name__.lower(),
                "shortNames": [kind.short_name],
                "categories": ["delta"],
            },
            "versions": [version],
        },
    }


def _root_schema(kind: _Kind) -> Schema:
    source = kind.model.model_json_schema()
    named = source.pop("$defs")
    # The API server owns the schema of metadata, and takes rules about it at the root only.
    metadata = source["properties"]["metadata"]
    source["properties"]["metadata"] = {"type": "object"}
    if VALIDATIONS in metadata:
        source["properties"]["metadata"]["properties"] = {"name": {"type": "string"}}
        source[VALIDATIONS] = [
            rule | {"rule": rule["rule"].replace("self", "self.metadata"), "fieldPath": f".metadata{rule['fieldPath']}"}
            for rule in metadata[VALIDATIONS]
        ]
    schema = _structural(source, named, with_rules=kind.written_by_people)
    fields = schema["properties"]
    for name in ("apiVersion", "kind"):
        fields[name] = {"description": fields[name]["description"], "type": "string"}
    if "status" in fields:
        fields["status"] = _structural(source["properties"]["status"], named, with_rules=False)
    return schema | {"required": ["spec"]}


def _structural(source: Schema, named: Schema, *, with_rules: bool) -> Schema:
    """Rewrite pydantic's JSON Schema in the subset that Kubernetes takes: no references, unions or nulls."""
    node = dict(source)
    if "anyOf" in node:
        choices = [choice for choice in node.pop("anyOf") if choice != {"type": "null"}]
        node = {key: value for choice in choices for key, value in choice.items()} | node
        if "anyOf" in node:
            return _structural(node, named, with_rules=with_rules)
        if len(choices) > 1:
            if {choice.get("type") for choice in choices} != {"integer", "string"}:
                raise TypeError(f"Kubernetes has no union but integer or string: {source}")
            del node["type"]
            node |= {"anyOf": [{"type": "integer"}, {"type": "string"}], "x-kubernetes-int-or-string": True}
    if "$ref" in node:
        node = named[node.pop("$ref").rpartition("/")[2]] | node
    if "const" in node:
        node["enum"] = [node.pop("const")]
    if node.get("default") in (None, []):
        node.pop("default", None)
    elif isinstance(node["default"], dict):
        node["default"] = {}  # The API server then fills in each field's own default.
    if "description" in node:
        node["description"] = re.sub(r"\s+", " ", node["description"])
    if "items" in node:
        node["items"] = _structural(node["items"], named, with_rules=with_rules)
    if "properties" in node:
        fields = node["properties"].items()
        node["properties"] = {name: _structural(field, named, with_rules=with_rules) for name, field in fields}
    dropped = {"title", "additionalProperties"} | (set() if with_rules else {VALIDATIONS})
    return {key: node[key] for key in sorted(node.keys() - dropped)}
