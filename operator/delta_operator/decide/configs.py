"""The OCSConfigs that follow from the allocations, and what their drivers report."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from delta_ocs.fabric.ports import Circuit
from delta_operator.api.base import Metadata, find_condition
from delta_operator.api.config import ConfigCircuit, ConfigSpec, End, OCSConfig
from delta_operator.api.fabric import Connection
from delta_operator.decide.held import Held
from delta_operator.decide.snapshot import Snapshot, Write


class _Wanted(NamedTuple):
    circuit: Circuit
    job: str


def config_writes(
    snapshot: Snapshot, connections: Mapping[str, Connection], holders: Iterable[Held]
) -> Iterator[Write]:
    """A switch that is not in `connections` keeps its OCSConfig until it is reported empty."""
    wanted: defaultdict[str, list[_Wanted]] = defaultdict(list)
    for held in holders:
        key = held.key
        for circuit in held.circuits:
            wanted[circuit.switch].append(_Wanted(circuit, key))
    configs = {config.spec.switch: config for config in snapshot.configs}
    for switch in {**connections, **configs}:
        config = configs.get(switch)
        if config and switch not in connections and not wanted[switch] and _reported_empty(config):
            yield Write("delete", config)
            continue
        connection = connections.get(switch) or configs[switch].spec
        spec = ConfigSpec(
            **{name: getattr(connection, name) for name in Connection.model_fields},
            fabric=snapshot.name,
            switch=switch,
            circuits=_circuits(wanted[switch], config),
        )
        if config is None:
            yield Write("create", OCSConfig(metadata=Metadata(name=f"{snapshot.name}.{switch}"), spec=spec))
        elif spec != config.spec:
            yield Write("update", config.model_copy(update={"spec": spec}))


def _circuit_of(switch: str, entry: ConfigCircuit) -> Circuit:
    return Circuit(entry.a.block, entry.b.block, switch, entry.a.port, entry.b.port)


def _circuits(wanted: list[_Wanted], config: OCSConfig | None) -> tuple[ConfigCircuit, ...]:
    generation = (config.metadata.generation or 1) if config else 0
    before = {_circuit_of(config.spec.switch, entry): entry for entry in config.spec.circuits} if config else {}
    entries = []
    for circuit, job in sorted(wanted, key=lambda each: each.circuit.port_a):
        entry = before.get(circuit)
        since = min(entry.since_generation, generation) if entry else generation + 1
        if not entry or (entry.job, entry.borrowed, entry.since_generation) != (job, False, since):
            a, b = End(block=circuit.a, port=circuit.port_a), End(block=circuit.b, port=circuit.port_b)
            entry = ConfigCircuit(a=a, b=b, job=job, since_generation=since)
        entries.append(entry)
    return tuple(entries)


def _reported_empty(config: OCSConfig) -> bool:
    status = config.status
    if config.spec.circuits or not status or status.observed_generation != config.metadata.generation:
        return False
    return all(condition.status == "True" for condition in status.conditions)


class Reports:
    """What the drivers say of each circuit. One that is neither up nor failed is not known yet."""

    def __init__(self, configs: Iterable[OCSConfig]) -> None:
        self.up: set[Circuit] = set()
        self.failed: dict[Circuit, str] = {}
        self.unreachable: set[str] = set()
        for config in configs:
            if not (status := config.status):
                continue
            if (reachable := find_condition(status.conditions, "Reachable")) and reachable.status != "True":
                self.unreachable.add(config.spec.switch)
                continue
            failures = {(failure.a, failure.b): failure.message for failure in status.failed_circuits}
            for entry in config.spec.circuits:
                if entry.since_generation <= (status.observed_generation or 0):
                    circuit = _circuit_of(config.spec.switch, entry)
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
