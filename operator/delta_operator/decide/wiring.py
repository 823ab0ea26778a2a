"""Putting circuits on a fabric's ports, at the least cost to the jobs that borrow."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from delta_ocs.fabric.ports import Circuit, FreePorts, Port, room_of
from delta_ocs.fabric.spread import Spread, is_complete, spread_quickly
from delta_ocs.workload.job import Link
from delta_operator.decide.layout import Layout
from delta_operator.decide.ledger import Ledger, Users


@dataclass(frozen=True)
class Wiring:
    layout: Layout
    ledger: Ledger
    broken: frozenset[Port]
    """Ports that are disabled or have failed."""

    def works(self, circuit: Circuit) -> bool:
        return all(port in self.layout.cabling.block_at and port not in self.broken for port in circuit.ports)

    def idle(self, block: str) -> list[Port]:
        """The block's working ports that are in no guaranteed circuit."""
        taken = self.ledger.guaranteed
        return [port for port in self.layout.cabling.ports_of(block) if port not in taken and port not in self.broken]

    def spread(
        self, wanted: Mapping[Link, int], existing: Collection[Circuit], lent: Users, freed: Collection[Port] = ()
    ) -> tuple[Spread, FreePorts]:
        """As many of the wanted circuits as simple means can place, and the ports to connect them from.

        Existing circuits stay. New ones take `freed` and free ports first, then draining ones, then `lent` ones.
        """
        cabling, draining = self.layout.cabling, self.ledger.draining
        own = {*freed, *(port for circuit in existing for port in circuit.ports)}
        own = {port for port in own if port in cabling.block_at and port not in self.broken}
        blocks = dict.fromkeys(block for link in wanted for block in link)
        idle = {port for block in blocks for port in self.idle(block)} - own
        free = sorted(own) + sorted(port for port in idle if port not in lent and port not in draining)
        freeing = sorted(port for port in idle if port in draining and port not in lent)
        # In the order of their circuits, so that a new circuit between the same blocks recalls one loan and not two.
        recallable = sorted((port for port in idle if port in lent), key=lent.__getitem__)
        before = spread = cabling.spread_of(existing)
        for ports in dict.fromkeys(map(tuple, (free, free + freeing, free + freeing + recallable))):
            usable = cabling.by_block(blocks, ports)
            spread = spread_quickly(wanted, room_of(usable), spread)
            if is_complete(spread, wanted):
                return spread, usable
        afresh = spread_quickly(wanted, room_of(usable), before)
        return afresh if is_complete(afresh, wanted) else spread, usable

    def connect(
        self, wanted: Mapping[Link, int], existing: Collection[Circuit], lent: Users, freed: Collection[Port] = ()
    ) -> tuple[Circuit, ...]:
        return self.layout.cabling.connect(*self.spread(wanted, existing, lent, freed), existing)


def clear_of(circuits: Iterable[Circuit], others: Iterable[Circuit]) -> list[Circuit]:
    """The circuits that share no port with the others."""
    taken = {port for circuit in others for port in circuit.ports}
    return [circuit for circuit in circuits if taken.isdisjoint(circuit.ports)]
