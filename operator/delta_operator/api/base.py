"""What every resource shares: naming, metadata and conditions."""

from datetime import datetime
from typing import Annotated, Any, ClassVar, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, StrictInt
from pydantic.alias_generators import to_camel

from delta_operator.api.descriptions import describe_fields
from delta_operator.api.rules import Form, Rule

GROUP = "delta-ocs.dev"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"

_DNS_LABEL = r"[a-z0-9]([-a-z0-9]*[a-z0-9])?"
_DNS_NAME = rf"^{_DNS_LABEL}(\.{_DNS_LABEL})*$"
_ENDS = "starting and ending with a letter or digit"
DnsLabel = Annotated[
    str,
    Field(max_length=63, pattern=rf"^{_DNS_LABEL}$"),
    Form(f"at most 63 lower-case letters, digits and '-', {_ENDS}"),
]
DnsName = Annotated[
    str, Field(max_length=63, pattern=_DNS_NAME), Form(f"at most 63 lower-case letters, digits, '-' and '.', {_ENDS}")
]
_ObjectName = Annotated[str, Field(pattern=_DNS_NAME), Form(f"lower-case letters, digits, '-' and '.', {_ENDS}")]
# A block's name is the value of a node label.
BlockName = Annotated[
    str,
    Field(max_length=63, pattern=r"^[A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?$"),
    Form(f"at most 63 letters, digits, '-', '_' and '.', {_ENDS}"),
]
Count = Annotated[StrictInt, Field(ge=0, le=2**31 - 1)]
Message = Annotated[str, Field(max_length=2048)]


class Model(BaseModel):
    """An immutable part of a resource, in camel case on the wire."""

    model_config = ConfigDict(
        alias_generator=to_camel,
        validate_by_name=True,
        extra="forbid",
        frozen=True,
        json_schema_extra=describe_fields,
        defer_build=True,
    )

    def to_json(self) -> dict[str, Any]:
        """The form that the API server takes."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)


class Metadata(Model):
    """Standard object metadata."""

    name: _ObjectName
    namespace: DnsLabel | None = None
    uid: str | None = None
    resource_version: str | None = None
    generation: int | None = Field(default=None, ge=0)
    creation_timestamp: AwareDatetime | None = None
    deletion_timestamp: AwareDatetime | None = None
    deletion_grace_period_seconds: int | None = None
    generate_name: str | None = None
    labels: dict[str, str] | None = None
    annotations: dict[str, str] | None = None
    finalizers: list[str] | None = None
    owner_references: list[dict[str, Any]] | None = None
    managed_fields: list[dict[str, Any]] | None = Field(default=None, exclude=True)
    self_link: str | None = Field(default=None, exclude=True)


ShortNamed = Annotated[
    Metadata,
    Rule[Metadata](
        field="name",
        cel="size(self.name) <= 63",
        holds=lambda metadata: len(metadata.name) <= 63,
        message="must have at most 63 characters, so that it fits in a label",
    ),
]


class Condition(Model):
    """One aspect of a resource's state."""

    type: str = Field(max_length=63)
    """The aspect."""
    status: Literal["True", "False", "Unknown"]
    """Whether it holds."""
    reason: str = Field(max_length=63)
    """Why, as one CamelCase word."""
    message: Message = ""
    """Why, for people."""
    observed_generation: int | None = Field(default=None, ge=0)
    """The generation of the spec that this describes."""
    last_transition_time: AwareDatetime
    """When the status last changed."""


def keyed_by(*keys: str) -> dict[str, Any]:
    """Schema extension for a list whose entries are unique by these fields."""
    return {"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": list(keys)}


Conditions = Annotated[tuple[Condition, ...], Field(max_length=16, json_schema_extra=keyed_by("type"))]


def find_condition(conditions: Conditions, type_: str) -> Condition | None:
    """The condition of a type, if there is one."""
    return next((each for each in conditions if each.type == type_), None)


def next_condition(
    before: Conditions, type_: str, holds: bool, reason: str, message: str, *, generation: int | None, now: datetime
) -> Condition:
    """A condition that keeps its transition time for as long as its status stays."""
    status: Literal["True", "False"] = "True" if holds else "False"
    old = find_condition(before, type_)
    if old and (old.status, old.reason, old.message, old.observed_generation) == (status, reason, message, generation):
        return old
    return Condition(
        type=type_,
        status=status,
        reason=reason,
        message=message[:2048],
        observed_generation=generation,
        last_transition_time=old.last_transition_time if old and old.status == status else now.replace(microsecond=0),
    )


class Resource(Model):
    """A Kubernetes object of our group."""

    plural: ClassVar[str]
    namespaced: ClassVar[bool] = False
    served_at: ClassVar[str] = API_VERSION

    api_version: Literal["delta-ocs.dev/v1alpha1"] = "delta-ocs.dev/v1alpha1"
    """The group and version of this object."""
    metadata: Metadata
    """Standard object metadata."""

    @property
    def key(self) -> str:
        """`namespace/name`, or the name alone for a cluster-scoped object."""
        return f"{self.metadata.namespace or 'default'}/{self.metadata.name}" if self.namespaced else self.metadata.name


class ForeignPart(Model):
    """The fields that we read of a part of another project's object."""

    model_config = ConfigDict(extra="ignore", coerce_numbers_to_str=True)


class ForeignResource(Resource):
    """The fields that we read of another project's object."""

    model_config = ConfigDict(extra="ignore")

    api_version: str = ""  # type: ignore[assignment]


def part_at(parent: Any, *path: str) -> Any:
    """A field of another project's object, or None. Nothing is assumed of the object's shape."""
    for name in path:
        parent = parent.get(name) if isinstance(parent, dict) else None
    return parent


def entries_at(parent: Any, *path: str) -> list[Any]:
    """The same for a list, which is empty if it is not there."""
    found = part_at(parent, *path)
    return found if isinstance(found, list) else []
