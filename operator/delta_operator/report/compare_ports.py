"""A fabric as it would be with fewer optical ports."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from delta_ocs.fabric.ports import Port
from delta_operator.api.fabric import Cable, FabricSpec
from delta_operator.decide.state.layout import Layout, layout_of


def with_fewer_ports(spec: FabricSpec, divisor: int) -> FabricSpec:
    """The same switches, with each block's ports, cables and disabled ports divided and rounded down."""
    if divisor == 1:
        return spec
    before = layout_of(spec)
    blocks = tuple(block.model_copy(update={"ports": block.ports // divisor}) for block in spec.blocks)
    is_dealt = spec.switches[0].cabling is None
    cables = None if is_dealt else _fewer_cables(before, divisor)
    switches = []
    for switch in spec.switches:
        cabling = None if cables is None else tuple(cables[switch.name])
        switches.append(switch.model_copy(update={"cabling": cabling, "disabled_ports": ()}))
    smaller = spec.model_copy(update={"blocks": blocks, "switches": tuple(switches)})

    disabled = _fewer_disabled(before, layout_of(smaller), divisor)
    switches = [switch.model_copy(update={"disabled_ports": tuple(disabled[switch.name])}) for switch in switches]
    return smaller.model_copy(update={"switches": tuple(switches)})


def working_ports(spec: FabricSpec) -> int:
    """Those that are cabled and not disabled."""
    layout = layout_of(spec)
    return len(layout.cabling.block_at.keys() - layout.disabled)


def _fewer_cables(layout: Layout, divisor: int) -> defaultdict[str, list[Cable]]:
    """By switch. No circuit is up in a comparison, so the ports can be numbered anew."""
    cables: defaultdict[str, list[Cable]] = defaultdict(list)
    for block, ports in _by_block(layout, layout.cabling.block_at).items():
        kept = _spread_like(ports, ports, len(ports) // divisor)
        for switch, count in _by_switch(kept).items():
            first_port = cables[switch][-1].ports.stop if cables[switch] else 1
            cables[switch].append(Cable(block=block, first_port=first_port, count=count))
    return cables


def _fewer_disabled(before: Layout, after: Layout, divisor: int) -> defaultdict[str, list[int]]:
    """By switch, and as far as can be on the switches that had them."""
    lost_ports = _by_block(before, filter(before.disabled.__contains__, before.cabling.block_at))
    disabled: defaultdict[str, list[int]] = defaultdict(list)
    for block, ports in _by_block(after, after.cabling.block_at).items():
        lost = lost_ports[block]
        for switch, number in _spread_like(lost, ports, len(lost) // divisor):
            disabled[switch].append(number)
    return disabled


def _spread_like(pattern: Sequence[Port], ports: Sequence[Port], count: int) -> list[Port]:
    """So many of `ports`, shared among the switches as `pattern` is.

    Each switch gets one before any gets two, and ties go to the first. Blocks that are cabled alike thus still meet.
    """
    weights = _by_switch(pattern)
    taken: Counter[str] = Counter()
    turns = {}
    for port in ports:
        switch = port[0]
        turns[port] = taken[switch] / weights[switch] if weights[switch] else float("inf")
        taken[switch] += 1
    return sorted(ports, key=turns.__getitem__)[:count]


def _by_block(layout: Layout, ports: Iterable[Port]) -> defaultdict[str, list[Port]]:
    grouped: defaultdict[str, list[Port]] = defaultdict(list)
    for port in ports:
        grouped[layout.cabling.block_at[port]].append(port)
    return grouped


def _by_switch(ports: Iterable[Port]) -> Counter[str]:
    return Counter(switch for switch, _ in ports)
