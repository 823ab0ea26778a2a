"""Traces that the installed PyTorch records on loopback give back the trainer's own sleeps and sizes."""

import json
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from delta_operator.api.job import TrainingJob
from delta_operator.importers.runs.streaming import unwatched
from delta_operator.importers.runs.traces import measure
from testbed.emulator import jobs
from testbed.emulator.calibration import NOMINAL

TWO_BY_TWO = {"placement": (("b0", "b1"), ("b2", "b3")), "gpus_per_process": 1, "micro_batches": 4}
JOBS = [
    replace(jobs.GATHER, **TWO_BY_TWO),
    replace(jobs.ZERO_BUBBLE, **TWO_BY_TWO, gradient_bytes=(2e9, 3e9)),
    replace(jobs.ALL_TO_ALL, **TWO_BY_TWO, experts=2),
]
LAUNCH = """
import multiprocessing, os, torch._dynamo
from testbed.emulator import trainer
def run(rank):
    os.environ.update(RANK=str(rank), WORLD_SIZE="4", GLOO_SOCKET_IFNAME="lo")
    trainer.main()
ranks = [multiprocessing.get_context("fork").Process(target=run, args=(rank,)) for rank in range(4)]
for rank in ranks:
    rank.start()
"""


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.name)
def test_a_recorded_run_gives_its_sleeps_and_sizes(job, tmp_path):
    traces = tmp_path / "traces"
    run = {"store": str(tmp_path / "store"), "steps": 5, "traces": str(traces), "traced_steps": 3}
    settings = tmp_path / "settings.json"
    settings.write_text(json.dumps(job.settings(NOMINAL.scale) | run | {"record_shapes": True}))
    subprocess.run([sys.executable, "-c", LAUNCH, settings], cwd=Path(__file__).parents[2], check=True, timeout=300)

    spec = job.spec(NOMINAL)
    written = TrainingJob.model_validate({"metadata": {"name": "job"}, "spec": spec})
    measured = measure(list(map(os.fspath, traces.iterdir())), written, unwatched)
    assert sorted(measured.stages) == [0, 1]
    for number, stage in measured.stages.items():
        # No sleep is short, and a wait that was left in would add most of a pass.
        assert jobs.FORWARD_SECONDS <= min(stage.forward) < 1.4 * jobs.FORWARD_SECONDS
        assert jobs.BACKWARD_SECONDS <= min(stage.backward) < 1.2 * jobs.BACKWARD_SECONDS
        assert jobs.OPTIMIZER_SECONDS <= min(stage.optimizer) < jobs.FORWARD_SECONDS
        assert bool(stage.weight_backward) == (job.schedule == "ZBVZeroBubble")

        listed = spec["profile"]["stages"][number]
        sizes = [stage.activation_bytes, stage.gradient_bytes, stage.parameter_bytes or 0]
        expected = [job.activation_bytes, listed["gradientSize"], listed.get("parameterSize", 0)]
        # The trainer keeps its own part out of an all-to-all, and among two experts that is half.
        sizes += [2 * each.size for each in stage.collectives or ()]
        expected += [each["size"] for each in listed.get("collectives", ())]
        assert [size / NOMINAL.scale for size in sizes] == pytest.approx(expected, rel=0.01)


AROUND_THE_MANUALS_PROGRAM = """
import torch, torch.distributed
torch.distributed.init_process_group("gloo", init_method="file://store", rank=0, world_size=1)
model = torch.nn.Linear(256, 256)
optimizer = torch.optim.SGD(model.parameters())
batches = torch.ones(8, 64, 256)
def train_step(batch):
    model(batch).sum().backward()
    optimizer.step()
"""


def test_the_manual_s_program_records_what_the_reader_needs(tmp_path):
    page = (Path(__file__).parents[2] / "docs/traces.md").read_text()
    program = AROUND_THE_MANUALS_PROGRAM.replace("store", str(tmp_path / "store"))
    program += re.findall(r"```python\n(.*?)```", page, re.S)[0]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=environment, check=True, timeout=300)

    profile = {"activationSize": 0, "stages": [{"forward": "1s", "backward": "1s", "gradientSize": 0}]}
    spec = {"fabric": "main", "gpus": 1, "microBatches": 1, "profile": profile}
    job = TrainingJob.model_validate({"metadata": {"name": "job"}, "spec": spec})
    measured = measure(list(map(os.fspath, (tmp_path / "traces").iterdir())), job, unwatched)
    stage = measured.stages[0]
    assert min(stage.forward) > 0 and min(stage.backward) > 0 and min(stage.optimizer) > 0
