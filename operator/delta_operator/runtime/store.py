"""Reads and writes of our resources. Every answer goes through to the cache."""

from http import HTTPStatus
from typing import Literal

from delta_operator.api.base import Model, Resource
from delta_operator.runtime.cache import Address, Cache, identify
from delta_operator.runtime.client import ApiError, Client, Json, path_of

_SINGLE_READS = 20
"""With more objects to read than this, a whole LIST is cheaper."""


class Store:
    """A client whose every answer updates the cache, so that a pass sees its own last writes."""

    def __init__(self, client: Client, cache: Cache) -> None:
        self.client = client
        self.cache = cache

    async def relist(self, kind: type[Resource]) -> bool:
        """Bring the cache up to date with a kind, and say whether some object was newer than it knew.

        After the first time only metadata is listed, since the watches have nearly always brought the rest.
        """
        if self.cache.is_listed(kind):
            versions, listed_at = await self._list(kind, metadata_only=True)
            newer = [address for address, version in versions.items() if version > self.cache.version(address)]
            if len(newer) <= _SINGLE_READS:
                for address in newer:
                    await self.refresh(address)
                self.cache.note_list(kind, versions, listed_at)
                return bool(newer)
        versions, listed_at = await self._list(kind, metadata_only=False)
        self.cache.note_list(kind, versions, listed_at)
        return True

    async def _list(self, kind: type[Resource], *, metadata_only: bool) -> tuple[dict[Address, int], int]:
        """The version of each object, and of the list."""
        versions = {}
        async for page in self.client.pages(path_of(kind), metadata_only=metadata_only):
            for body in page["items"] or ():
                address, version = identify(kind, body)
                versions[address] = version
                if not metadata_only:
                    self.cache.note(kind, body)
        return versions, int(page["metadata"]["resourceVersion"])

    async def refresh(self, address: Address) -> None:
        """Read one object again, or learn that it has gone."""
        known = self.cache.version(address)
        try:
            self.cache.note(address.kind, await self.client.request("GET", path_of(*address)))
        except ApiError as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise
            self.cache.forget(address, known)

    async def write(
        self, verb: Literal["create", "update", "status", "delete"], resource: Resource, *, after: Json | None = None
    ) -> Json:
        """Send one write, which lands only on the UID and resourceVersion that `resource` carries.

        Returns those two as the write left them. Pass them as `after` to a write that follows on from this one.
        """
        address = Address.of(resource)
        body = resource.to_json()
        metadata = body["metadata"]
        metadata.update(after or {})
        match verb:
            case "create":
                metadata.pop("uid", None)
                metadata.pop("resourceVersion", None)
                answer = await self.client.request("POST", path_of(address.kind, address.namespace), body)
            case "update":
                answer = await self.client.request("PUT", path_of(*address), body)
            case "status":
                answer = await self.client.request("PUT", path_of(*address) + "/status", body)
            case "delete":
                answer = await self.client.request("DELETE", path_of(*address), {"preconditions": _identity(body)})
                # Somebody else's finalizer keeps the object, and then the answer is the object.
                if not answer["metadata"].get("finalizers"):
                    self.cache.forget(address, int(metadata["resourceVersion"]))
                    return _identity(body)
        self.cache.note(address.kind, answer, _stored_as_sent(resource, body, answer))
        return _identity(answer)

    async def patch(self, resource: Resource, changes: Json, subresource: str = "") -> None:
        """A merge patch, for an object that we model only in part. It too lands only on the version that was seen."""
        body = changes | {"metadata": changes.get("metadata", {}) | _identity(resource.to_json())}
        path = path_of(*Address.of(resource)) + subresource
        self.cache.note(type(resource), await self.client.request("PATCH", path, body))


def _stored_as_sent(resource: Resource, sent: Json, answer: Json) -> dict[str, Model]:
    """A default or a webhook may have changed any other part."""
    names = (name for name in ("spec", "status") if name in sent and sent[name] == answer.get(name))
    return {name: getattr(resource, name) for name in names}


def _identity(body: Json) -> Json:
    return {field: body["metadata"][field] for field in ("uid", "resourceVersion")}
