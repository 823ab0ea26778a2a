"""The OCSConfigs that follow from the allocations, and what their drivers report."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import filterfalse
from operator import attrgetter
from typing import Any

from delta_ocs.fabric.ports import Circuit, Port
from delta_operator.api.base import GROUP, Metadata, find_condition
from delta_operator.api.config import ConfigCircuit, ConfigSpec, End, OCSConfig
from delta_operator.api.fabric import Cable, Connection
from delta_operator.decide.ledger import Ledger
from delta_operator.decide.snapshot import Snapshot, Write

_Use = tuple[str, bool, bool]
"""A circuit's job, whether it is borrowed, and whether it is draining."""

_STAMP = f"{GROUP}/written-generation"
"""On an OCSConfig: the generation that the controller wrote. Any other is somebody's edit."""

_last_read: dict[str, tuple[ConfigSpec, dict[Circuit, ConfigCircuit]]] = {}


def entries_of(config: OCSConfig) -> Mapping[Circuit, ConfigCircuit]:
    """Most switches are the same from one decision to the next, and are read once."""
    spec, last = config.spec, _last_read.get(config.key)
    if last is None or last[0] is not spec:
        entries = {Circuit(e.a.block, e.b.block, spec.switch, e.a.port, e.b.port): e for e in spec.circuits}
        last = _last_read[config.key] = spec, entries
    return last[1]


def is_edited(config: OCSConfig) -> bool:
    """Whether somebody has changed what the controller wrote. One that it never wrote is its author's own."""
    return (config.metadata.annotations or {}).get(_STAMP) not in (None, str(config.metadata.generation))


def config_writes(snapshot: Snapshot, connections: Mapping[str, Connection], ledger: Ledger) -> Iterator[Write]:
    """A switch that is not in `connections` keeps its OCSConfig until it is reported empty."""
    wanted: defaultdict[str, dict[Circuit, _Use]] = defaultdict(dict)
    for held in ledger.held.values():
        key = held.key
        for circuits, borrowed in ((held.circuits, False), (held.loans, True)):
            for circuit in filterfalse(ledger.is_blocked, circuits) if ledger.draining else circuits:
                wanted[circuit.switch][circuit] = key, borrowed, False
        for circuit in held.drains:
            wanted[circuit.switch][circuit] = key, True, True
    # Taken at its word, one whose fabric or switch was edited would be emptied.
    configs = {each.spec.switch: each for each in snapshot.configs if each.key == f"{snapshot.name}.{each.spec.switch}"}
    for switch in {**connections, **configs}:
        config = configs.get(switch)
        if (
            config
            and switch not in connections
            and not (wanted[switch] or config.spec.circuits)
            and _is_applied(config)
        ):
            yield Write("delete", config)
            continue
        connection = connections.get(switch) or configs[switch].spec
        fields = {name: getattr(connection, name) for name in Connection.model_fields} | _cabling(connection, config)
        fields |= {"fabric": snapshot.name, "switch": switch, "circuits": _circuits(wanted[switch], config)}
        if config is None:
            metadata = Metadata(name=f"{snapshot.name}.{switch}", annotations={_STAMP: "1"})
            yield Write("create", OCSConfig(metadata=metadata, spec=ConfigSpec(**fields)))
        elif (differs := any(value != getattr(config.spec, name) for name, value in fields.items())) or is_edited(
            config
        ):
            stamp = {_STAMP: str((config.metadata.generation or 1) + differs)}
            metadata = config.metadata.model_copy(update={"annotations": (config.metadata.annotations or {}) | stamp})
            spec = config.spec.model_copy(update=fields)
            yield Write("update", config.model_copy(update={"metadata": metadata, "spec": spec}))


def _cabling(connection: Connection, config: OCSConfig | None) -> dict[str, Any]:
    """The driver leaves alone what lies outside the cabling, so a port leaves it only once its circuit is gone."""
    if config is None or config.spec.cabling == connection.cabling:
        return {}
    before, after = (
        {port: cable.block for cable in each.cabling or () for port in cable.ports}
        for each in (config.spec, connection)
    )
    dropped = before.keys() - after.keys()
    if _is_applied(config) and all(dropped.isdisjoint((each.a.port, each.b.port)) for each in config.spec.circuits):
        return {}
    kept = (Cable(block=before[port], first_port=port, count=1) for port in sorted(dropped))
    return {"cabling": (*(connection.cabling or ()), *kept)}


def _circuits(wanted: Mapping[Circuit, _Use], config: OCSConfig | None) -> tuple[ConfigCircuit, ...]:
    generation = (config.metadata.generation or 1) if config else 0
    before = entries_of(config) if config else {}
    entries = []
    for circuit in sorted(wanted, key=attrgetter("port_a")):
        entry, use = before.get(circuit), wanted[circuit]
        if not entry or (entry.job, entry.borrowed, entry.draining) != use or entry.since_generation > generation:
            job, borrowed, draining = use
            since = min(entry.since_generation, generation) if entry else generation + 1
            a, b = End(block=circuit.a, port=circuit.port_a), End(block=circuit.b, port=circuit.port_b)
            entry = ConfigCircuit(a=a, b=b, job=job, borrowed=borrowed, draining=draining, since_generation=since)
        entries.append(entry)
    return tuple(entries)


def _is_applied(config: OCSConfig) -> bool:
    status = config.status
    if not status or status.observed_generation != config.metadata.generation:
        return False
    return all(condition.status == "True" for condition in status.conditions)


class Reports:
    """What the drivers say of each circuit. One that is neither up nor failed is not known yet."""

    def __init__(self, configs: Iterable[OCSConfig]) -> None:
        self.up: set[Circuit] = set()
        self.failed: dict[Circuit, str] = {}
        self.unreachable: set[str] = set()
        self.failed_ports: set[Port] = set()
        """As last reported."""
        self.reporting: set[str] = set()
        for config in configs:
            if not (status := config.status):
                continue
            self.reporting.add(config.spec.switch)
            self.failed_ports.update((config.spec.switch, port) for port in status.failed_ports)
            if (reachable := find_condition(status.conditions, "Reachable")) and reachable.status != "True":
                self.unreachable.add(config.spec.switch)
                continue
            failures = {(failure.a, failure.b): failure.message for failure in status.failed_circuits}
            observed = status.observed_generation or 0
            seen = {circuit for circuit, entry in entries_of(config).items() if entry.since_generation <= observed}
            failed = {circuit: failures[circuit[3:]] for circuit in seen if failures and circuit[3:] in failures}
            self.up |= seen.difference(failed)
            self.failed |= failed

    def trouble(self, circuits: Iterable[Circuit]) -> tuple[str, str] | None:
        """The reason and message of the first thing that is wrong with these circuits."""
        for circuit in circuits if self.failed or self.unreachable else ():
            if circuit.switch in self.unreachable:
                return "SwitchUnreachable", f"Switch {circuit.switch} does not answer, so its circuits are unknown."
            if circuit in self.failed:
                return "CircuitDown", (
                    f"The circuit between ports {circuit.port_a} and {circuit.port_b} of switch {circuit.switch} "
                    f"is down: {self.failed[circuit] or 'no reason given'}"
                )
        return None
