"""Longest paths through a DAG whose tasks have fixed lengths."""

import numpy as np

from delta_ocs.compiled import Floats, Ints, compiled
from delta_ocs.workload.dag import Dag


@compiled
def heads(dag: Dag, seconds: Floats) -> Floats:
    """Each task's earliest start: the forward pass of the paper's Algorithm 4."""
    head = np.zeros(len(seconds))
    for task in range(len(seconds)):
        end = head[task] + seconds[task]
        for edge in range(dag.first_edge[task], dag.first_edge[task + 1]):
            head[dag.successor[edge]] = max(head[dag.successor[edge]], end + dag.delay_seconds[edge])
    return head


@compiled
def tails(dag: Dag, seconds: Floats) -> Floats:
    """The least time from each task's end to the iteration's: the backward pass of Algorithm 4."""
    tail = np.zeros(len(seconds))
    for task in range(len(seconds) - 1, -1, -1):
        for edge in range(dag.first_edge[task], dag.first_edge[task + 1]):
            after = dag.successor[edge]
            tail[task] = max(tail[task], dag.delay_seconds[edge] + seconds[after] + tail[after])
    return tail


@compiled
def first_reached(dag: Dag, chain: Ints) -> Ints:
    """For each task, the position of the first task of `chain` that waits for it, or the chain's length."""
    reached = np.full(len(dag.seconds), len(chain), np.int64)
    position = reached.copy()
    for index in range(len(chain)):
        position[chain[index]] = index
    for task in range(chain[-1], -1, -1):
        for after in dag.successor[dag.first_edge[task] : dag.first_edge[task + 1]]:
            reached[task] = min(reached[task], reached[after], position[after])
    return reached
