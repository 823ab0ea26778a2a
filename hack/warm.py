"""Plan the examples with every algorithm and explain one, so that numba's cache holds all that is compiled.

The Dockerfile runs it: python hack/warm.py
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import yaml

from delta_ocs import Job, Stage, iteration_seconds
from delta_ocs.compiled import always_compile
from delta_ocs.simulate.windows import first_reached
from delta_ocs.solve.algorithms import Algorithm
from delta_ocs.workload.iteration import Workload

_EXAMPLES = Path(__file__).parents[1] / "examples"
_DELTACTL = Path(sys.executable).with_name("deltactl")


def _plan(*patterns: str, algorithm: str = "Auto", rate_control: bool) -> None:
    print(f"{algorithm} on {', '.join(patterns)}{' with rateControl' * rate_control}", flush=True)
    files = [path for pattern in patterns for path in sorted(_EXAMPLES.glob(pattern))]
    documents = [each for path in files for each in yaml.safe_load_all(path.read_text())]
    for each in documents:
        if each["kind"] == "OCSFabric":
            each["spec"]["rateControl"] = rate_control
    argv = [str(_DELTACTL), "plan", "-", f"--algorithm={algorithm.lower()}", "--time-limit=10s"]
    subprocess.run(argv, input=yaml.safe_dump_all(documents), text=True, check=True)


def _simulate_long_pipelines() -> None:
    """No example has pipelines so long that their bulk is simulated apart."""
    job = Job(
        stages=(Stage(1.0, 2.0, 1.0),) * 4,
        micro_batches=32_768,
        activation_bytes=1.0,
        gpus_per_stage=1,
        placement=(tuple("aabb"), tuple("cddd")),
        port_bytes_per_second=1.0,
    )
    iteration_seconds(job, dict.fromkeys(job.links, 1))


def _find_concurrent_transfers() -> None:
    """Fast and the MILP get this far only where a quicker test leaves doubt, which it does on no example."""
    job = Job(
        stages=(Stage(1.0, 2.0, 1.0),) * 2,
        micro_batches=2,
        activation_bytes=1.0,
        gpus_per_stage=1,
        placement=(("a", "b"),),
        port_bytes_per_second=1.0,
    )
    iteration = Workload(job).iteration(np.ones(1, np.int64))
    first_reached(iteration.dag, iteration.tasks_by_channel()[0])


if __name__ == "__main__":
    os.environ["DELTA_ALWAYS_COMPILE"] = "1"  # The examples are small enough to do without.
    always_compile()
    for rate_control in (False, True):
        for algorithm in get_args(Algorithm):
            if rate_control or algorithm != "Joint":
                _plan("small.yaml", algorithm=algorithm, rate_control=rate_control)
        _plan("lending/*.yaml", rate_control=rate_control)
        _plan("model.yaml", algorithm="Fast", rate_control=rate_control)
        _plan("megatron-177b/fabric.yaml", "megatron-177b/job.yaml", rate_control=rate_control)
    _simulate_long_pipelines()
    _find_concurrent_transfers()
    subprocess.run([_DELTACTL, "explain", "gpt", _EXAMPLES / "small.yaml"], check=True)
