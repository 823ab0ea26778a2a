"""The Polatis back end."""

from collections.abc import Collection
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from delta_operator.api.fabric import MAX_SWITCH_PORTS
from delta_operator.driver.backend import CrossConnect, Refused, SwitchState, Unreachable
from delta_operator.driver.restconf import Restconf
from delta_operator.driver.yang import CROSS_CONNECTS, PORT_CONFIG, CrossConnects, PortConfig, cross_connects_json

_M = TypeVar("_M", bound=BaseModel)


class PolatisBackend:
    """Port p of the cabling is the switch's ingress p and its egress N+p. It serves one pass, which reads first."""

    def __init__(self, restconf: Restconf, ingress_ports: int | None = None) -> None:
        self._restconf = restconf
        self._size = ingress_ports or 0

    async def read(self) -> SwitchState:
        ports = _parse(PortConfig, PORT_CONFIG, await self._restconf.request("GET", PORT_CONFIG)).content.port
        if not self._size:
            if sorted(port.id for port in ports) != list(range(1, len(ports) // 2 * 2 + 1)):
                raise Unreachable(f"The switch's {len(ports)} ports are not numbered 1 to 2N: set its ingressPorts")
            self._size = len(ports) // 2
        size = self._size

        # A server may answer for an empty container with no content.
        reply = await self._restconf.request("GET", CROSS_CONNECTS)
        pairs = _parse(CrossConnects, CROSS_CONNECTS, reply).content.pair if reply else ()
        if not all(pair.ingress <= size < pair.egress for pair in pairs):
            raise Unreachable(f"The switch's cross-connects do not fit {size} ingress ports: set its ingressPorts")

        working = {port.id for port in ports if port.status in ("ENABLED", "UNSUPPORTED")}
        usable = {port for port in range(1, size + 1) if port in working and size + port in working}
        return SwitchState(
            frozenset(CrossConnect(pair.ingress, pair.egress - size) for pair in pairs),
            frozenset(range(1, MAX_SWITCH_PORTS + 1)) - usable,
        )

    async def connect(self, cross_connects: Collection[CrossConnect]) -> None:
        pairs = {ingress: self._size + egress for ingress, egress in cross_connects}
        await self._restconf.request("PATCH", CROSS_CONNECTS, cross_connects_json(pairs))

    async def disconnect(self, cross_connects: Collection[CrossConnect]) -> None:
        """One by one, since a DELETE of the container wipes the switch. One that is refused keeps no other in place."""
        refusal = None
        for ingress, _ in cross_connects:
            try:
                await self._restconf.request("DELETE", f"{CROSS_CONNECTS}/pair={ingress}")
            except Refused as error:
                refusal = error
        if refusal:
            raise refusal


def _parse(model: type[_M], path: str, reply: bytes) -> _M:
    try:
        return model.model_validate_json(reply)
    except ValidationError as error:
        raise Unreachable(f"The switch's {path} does not fit the YANG model: {error.errors()[0]['type']}") from None
