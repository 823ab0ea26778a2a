"""Random problems that are small enough to search exhaustively."""

from itertools import product

import numpy as np
from hypothesis import assume
from hypothesis import strategies as st

from delta_ocs import Problem
from delta_ocs.simulate.simulator import Simulator
from delta_ocs.workload.iteration import Workload
from tests.planner.jobs import jobs


@st.composite
def small_problems(draw, wide=True):
    job = draw(jobs(wide=wide, max_replicas=4, max_stages=3, max_micro_batches=4))
    assume(job.links)
    spare = draw(st.integers(1, 4))
    ports = {block: spare + sum(block in link for link in job.links) for block in job.gpus_by_block}
    for block in draw(st.sets(st.sampled_from(sorted(ports)), max_size=1)):
        ports[block] += draw(st.sampled_from([-1, 1]))
    assume((spare + 1) ** len(job.links) <= 20_000)
    return Problem(job=job, ports=tuple(ports.items()), slowdown_tolerance=draw(st.sampled_from([0, 0, 0.02, 0.2])))


def topologies(problem):
    links, ports = problem.job.links, dict(problem.ports)
    incidence = np.array([[block in link for block in ports] for link in links], np.int64)
    spare = np.array(list(ports.values())) - incidence.sum(axis=0)
    more = np.array(list(product(*(range(1 + spare[row > 0].min()) for row in incidence))))
    return 1 + more[(more @ incidence <= spare).all(axis=1)]


def fair_times(problem):
    simulator = Simulator(Workload(problem.job).iteration(np.arange(len(problem.job.links))))
    return [(simulator.fair(counts).iteration_seconds, 2 * counts.sum()) for counts in topologies(problem)]
