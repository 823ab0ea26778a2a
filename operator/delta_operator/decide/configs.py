"""The OCSConfigs that follow from the allocations, and what their drivers report."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from delta_ocs.fabric.ports import Circuit, Port
from delta_operator.api.base import Metadata, find_condition
from delta_operator.api.config import ConfigCircuit, ConfigSpec, End, OCSConfig
from delta_operator.api.fabric import Cable, Connection
from delta_operator.decide.ledger import Ledger
from delta_operator.decide.snapshot import Snapshot, Write


class _Wanted(NamedTuple):
    circuit: Circuit
    job: str
    borrowed: bool = False
    draining: bool = False


def config_writes(snapshot: Snapshot, connections: Mapping[str, Connection], ledger: Ledger) -> Iterator[Write]:
    """A switch that is not in `connections` keeps its OCSConfig until it is reported empty."""
    wanted: defaultdict[str, list[_Wanted]] = defaultdict(list)
    for held in ledger.held.values():
        key = held.key
        for circuits, *flags in ((held.circuits, False, False), (held.loans, True, False), (held.drains, True, True)):
            for circuit in circuits:
                if flags[1] or not ledger.is_blocked(circuit):
                    wanted[circuit.switch].append(_Wanted(circuit, key, *flags))
    configs = {config.spec.switch: config for config in snapshot.configs}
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
        spec = ConfigSpec(
            **{name: getattr(connection, name) for name in Connection.model_fields} | _cabling(connection, config),
            fabric=snapshot.name,
            switch=switch,
            circuits=_circuits(wanted[switch], config),
        )
        if config is None:
            yield Write("create", OCSConfig(metadata=Metadata(name=f"{snapshot.name}.{switch}"), spec=spec))
        elif spec != config.spec:
            yield Write("update", config.model_copy(update={"spec": spec}))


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


def circuit_of(switch: str, entry: ConfigCircuit) -> Circuit:
    return Circuit(entry.a.block, entry.b.block, switch, entry.a.port, entry.b.port)


def _circuits(wanted: list[_Wanted], config: OCSConfig | None) -> tuple[ConfigCircuit, ...]:
    generation = (config.metadata.generation or 1) if config else 0
    before = {circuit_of(config.spec.switch, entry): entry for entry in config.spec.circuits} if config else {}
    entries = []
    for circuit, job, borrowed, draining in sorted(wanted, key=lambda each: each.circuit.port_a):
        entry = before.get(circuit)
        since = min(entry.since_generation, generation) if entry else generation + 1
        if not entry or (entry.job, entry.borrowed, entry.draining, entry.since_generation) != (
            job,
            borrowed,
            draining,
            since,
        ):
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
            for entry in config.spec.circuits:
                if entry.since_generation <= (status.observed_generation or 0):
                    circuit = circuit_of(config.spec.switch, entry)
                    if (message := failures.get(circuit[3:])) is None:
                        self.up.add(circuit)
                    else:
                        self.failed[circuit] = message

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
