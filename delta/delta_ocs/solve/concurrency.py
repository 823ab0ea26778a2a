"""The paper's Algorithm 2: a link needs no more circuits than it can ever have flows at once."""

import math

import numpy as np

from delta_ocs import clock
from delta_ocs.compiled import Floats, Ints
from delta_ocs.simulate.windows import first_reached, heads, tails
from delta_ocs.solve.space import Space
from delta_ocs.workload.dag import Dag

# Past this many pairs of a transfer and a channel on a lane, the flow costs more than the search that it would prune.
_MAX_FLOW_SIZE = 20_000


def useful_circuits(space: Space, slowest_seconds: float, deadline: float = math.inf) -> list[int]:
    """For each class, the most circuits a link can use in an iteration no slower than `slowest_seconds`."""
    iteration = space.simulator.iteration
    dag = iteration.dag
    lane = iteration.uses[:, 0]
    flows = iteration.load[:, 0]
    earliest_start = heads(dag, dag.seconds)
    latest_end = slowest_seconds - tails(dag, dag.seconds)
    tasks = iteration.tasks_by_channel()
    largest = space.largest()
    # A lane of the model can stand for links of several classes.
    lane_class = iteration.classes.resource[: 2 * len(space.link_class)]
    useful = [1] * len(largest)
    for resource in np.unique(lane):
        classes = np.unique(space.link_class[np.flatnonzero(lane_class == resource) // 2]).tolist()
        channels = np.flatnonzero(lane == resource)
        chains = [tasks[channel] for channel in channels]
        weights = np.rint(flows[channels]).astype(np.int64)
        peak = min(int(weights.sum()), max(largest[link_class] for link_class in classes))
        affordable = len(chains) * sum(map(len, chains)) <= _MAX_FLOW_SIZE and clock.now() < deadline
        if affordable and not iteration.bulks and _seen_at_once(dag, chains, weights, earliest_start) < peak:
            peak = _heaviest_antichain(dag, chains, weights, earliest_start, latest_end)
        for link_class in classes:
            useful[link_class] = max(useful[link_class], min(peak, largest[link_class]))
    return useful


def _seen_at_once(dag: Dag, chains: list[Ints], weights: Ints, earliest_start: Floats) -> int:
    """The most flows at once if every transfer runs at its earliest. It often settles the matter."""
    tasks = np.concatenate(chains)
    flows = np.repeat(weights, [len(chain) for chain in chains])
    times = np.concatenate([earliest_start[tasks] + dag.seconds[tasks], earliest_start[tasks]])
    return int(np.cumsum(np.concatenate([-flows, flows])[np.argsort(times, kind="stable")]).max())


def _heaviest_antichain(dag: Dag, chains: list[Ints], weights: Ints, earliest_start: Floats, latest_end: Floats) -> int:
    """The paper takes an independent set in each interval. Transfers whose windows meet in pairs share an interval, so
    that is one antichain in the order "waits for, or must start after the end of", and a minimum flow finds it."""
    import networkx as nx  # Slow to import, and most jobs never get here.

    graph: nx.DiGraph[object] = nx.DiGraph()
    tasks = np.concatenate(chains)
    for chain, weight in zip(chains, weights.tolist()):
        for task in chain.tolist():
            graph.add_edge("source", ("out", task), capacity=weight)
            graph.add_edge(("in", task), "sink", capacity=weight)
            graph.add_edge(("in", task), ("out", task))
        later = np.searchsorted(earliest_start[chain], latest_end[tasks], side="right")
        for task, position in zip(tasks.tolist(), np.minimum(first_reached(dag, chain)[tasks], later)):
            if position < len(chain):
                graph.add_edge(("out", task), ("in", int(chain[position])))
    total = sum(len(chain) * weight for chain, weight in zip(chains, weights.tolist()))
    return int(total - nx.maximum_flow_value(graph, "source", "sink"))
