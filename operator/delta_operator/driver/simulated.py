"""A simulated optical switch, numbered as a Polatis one is."""

import asyncio
from collections.abc import Iterable, Mapping

from delta_operator.api.fabric import MAX_SWITCH_PORTS
from delta_operator.driver.backend import Refused


class SimulatedSwitch:
    """An N×N switch, whose ingress ports are 1 to N and whose egress ports are N+1 to 2N."""

    def __init__(self, *, size: int = MAX_SWITCH_PORTS, switching_seconds: float = 0.05) -> None:
        self.size = size
        self.switching_seconds = switching_seconds
        self.pairs: dict[int, int] = {}
        """The egress of each connected ingress."""
        self.failed_ports: set[int] = set()

    async def connect(self, pairs: Mapping[int, int]) -> None:
        """Make all of these cross-connects, or refuse and make none."""
        await asyncio.sleep(self.switching_seconds)
        after = dict(self.pairs)
        busy = {*after, *after.values()}
        for ingress, egress in pairs.items():
            if not 1 <= ingress <= self.size < egress <= 2 * self.size:
                raise Refused(f"{ingress} to {egress} does not lead from an ingress port to an egress port")
            if after.get(ingress) == egress:
                continue
            for port in (ingress, egress):
                if port in busy or port in self.failed_ports:
                    raise Refused(f"port {port} {'is busy' if port in busy else 'has failed'}")
                busy.add(port)
            after[ingress] = egress
        self.pairs = after

    async def disconnect(self, ingresses: Iterable[int]) -> None:
        await asyncio.sleep(self.switching_seconds)
        for ingress in ingresses:
            self.pairs.pop(ingress, None)
