"""The newest known version of each object.

Watch events, LISTs and the answers to our own writes arrive in any order. Within a kind, resourceVersions are ordered
as integers, so the newest wins whichever way it came, and a tombstone keeps older news from bringing an object back.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

from pydantic import ValidationError

from delta_operator.api.base import ForeignResource, Metadata, Model, Resource
from delta_operator.api.kinds import AnyResource
from delta_operator.runtime.client import Json

R = TypeVar("R", bound=Resource)
GroupOf = Callable[[type[Resource], Json], str | None]

# A newer API server may send more. Nothing reads managedFields, which can be larger than the rest of the object.
_METADATA = {field.alias for field in Metadata.model_fields.values() if not field.exclude}


class Address(NamedTuple):
    """Where an object lives. A later object may live at the same address."""

    kind: type[Resource]
    namespace: str | None
    name: str

    @classmethod
    def of(cls, resource: Resource) -> Self:
        return cls(type(resource), resource.metadata.namespace, resource.metadata.name)

    def __str__(self) -> str:
        return f"{self.kind.__name__} {self.namespace + '/' if self.namespace else ''}{self.name}"


@dataclass(frozen=True)
class UnreadableObject:
    """An object that the API server holds and our models refuse."""

    address: Address
    uid: str
    problem: str


class Cache:
    """Objects in groups, each of which one worker looks after. `on_change` hears of every group that changes.

    An object for which `group_of` gives None concerns nobody, and only its version is kept.
    """

    def __init__(self, *, group_of: GroupOf, on_change: Callable[[str], None]) -> None:
        self._group_of = group_of
        self._on_change = on_change
        self._groups: dict[str, dict[Address, Resource | UnreadableObject]] = {}
        self._homes: dict[Address, str] = {}
        # An address that has a version and no home is a tombstone.
        self._versions: dict[Address, int] = {}
        self._listed_at: dict[type[Resource], int] = defaultdict(int)

    def objects(self, group: str, kind: type[R]) -> list[R]:
        """An object that has not changed is the same Python object from call to call."""
        return [each for each in self._groups.get(group, {}).values() if isinstance(each, kind)]

    def every(self, kind: type[R]) -> list[R]:
        """The objects of a kind, in all groups."""
        return [each for group in self._groups for each in self.objects(group, kind)]

    def unreadable(self, group: str) -> list[UnreadableObject]:
        """The objects of a group that did not parse."""
        return [each for each in self._groups.get(group, {}).values() if isinstance(each, UnreadableObject)]

    def groups_with(self, kind: type[Resource]) -> set[str]:
        """The groups that have an object of a kind, readable or not."""
        return {group for address, group in self._homes.items() if address.kind is kind}

    def get(self, address: Address) -> Resource | UnreadableObject | None:
        """What lives at an address."""
        return self._groups[self._homes[address]][address] if address in self._homes else None

    def has(self, address: Address) -> bool:
        """Whether an object lives there, readable or not."""
        return address in self._homes

    def version(self, address: Address) -> int:
        """The resourceVersion up to which all is known about this address."""
        return max(self._versions.get(address, 0), self._listed_at.get(address.kind, 0))

    def note(self, kind: type[Resource], body: Json, parts: Mapping[str, Model] | None = None) -> None:
        """Take in a version of an object, unless a newer one is known. `parts` are fields that need no parsing.

        Parts that are shared take no more memory, and a decision sees at a glance that they are equal.
        """
        address, version = identify(kind, body)
        if version <= self.version(address):
            return
        self._versions[address] = version
        group = self._group_of(kind, body)
        if group is None:
            self._evict(address)
            return
        parsed = _parse(address, {**body, **(parts or {}), **_unchanged_spec(self.get(address), body)})
        if self._homes.get(address) == group and _reads_alike(self.get(address), parsed):
            self._groups[group][address] = parsed
            return
        self._evict(address)
        self._groups.setdefault(group, {})[address] = parsed
        self._homes[address] = group
        self._on_change(group)

    def note_deleted(self, kind: type[Resource], body: Json) -> None:
        """Take in the last version of an object that has gone."""
        self.forget(*identify(kind, body))

    def forget(self, address: Address, version: int) -> None:
        """Whatever lived at this address, up to and including this version, is gone."""
        if version >= self._versions.get(address, 0):
            self._evict(address)
            self._versions[address] = version

    def note_list(self, kind: type[Resource], present: Iterable[Address], version: int) -> None:
        """These, which have been noted, were all the objects of their kind at this version."""
        absent = {address for address in self._versions if address.kind is kind}.difference(present)
        for address in absent:
            if self._versions[address] <= version:
                self._evict(address)
                del self._versions[address]
        self._listed_at[kind] = max(self._listed_at[kind], version)

    def is_listed(self, kind: type[Resource]) -> bool:
        """Whether all objects of a kind have been noted once."""
        return bool(self._listed_at.get(kind))

    def drop(self, kind: type[Resource]) -> None:
        """Forget all about a kind."""
        for address in [address for address in self._versions if address.kind is kind]:
            self._evict(address)
            del self._versions[address]
        self._listed_at.pop(kind, None)

    def _evict(self, address: Address) -> None:
        group = self._homes.pop(address, None)
        if group is not None:
            del self._groups[group][address]
            if not self._groups[group]:
                del self._groups[group]
            self._on_change(group)


def _unchanged_spec(old: Resource | UnreadableObject | None, body: Json) -> dict[str, Model]:
    """The API server counts each change to the spec of one of our kinds."""
    if not isinstance(old, AnyResource) or old.metadata.generation is None:
        return {}
    new = body["metadata"]
    is_unchanged = (old.metadata.uid, old.metadata.generation) == (new.get("uid"), new.get("generation"))
    return {"spec": old.spec} if is_unchanged else {}


def _reads_alike(old: Resource | UnreadableObject | None, new: Resource | UnreadableObject) -> bool:
    """Other projects' objects change all the time in fields that we do not read."""
    if not (isinstance(old, ForeignResource) and isinstance(new, ForeignResource)):
        return False
    unread: Any = {"metadata": {"resource_version"}}
    return old.model_dump(exclude=unread) == new.model_dump(exclude=unread)


def identify(kind: type[Resource], body: Json) -> tuple[Address, int]:
    """An object's address and version."""
    metadata = body["metadata"]
    return Address(kind, metadata.get("namespace"), metadata["name"]), int(metadata["resourceVersion"])


def _parse(address: Address, body: Json) -> Resource | UnreadableObject:
    metadata = {key: value for key, value in body["metadata"].items() if key in _METADATA}
    try:
        return address.kind.model_validate({**body, "metadata": metadata})
    except ValidationError as error:
        problems = (f"{'.'.join(map(str, each['loc']))}: {each['msg']}" for each in error.errors()[:3])
        return UnreadableObject(address, body["metadata"]["uid"], "; ".join(problems))
