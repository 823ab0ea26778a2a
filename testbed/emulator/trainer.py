"""An ordinary torch.distributed program: PyTorch's pipeline schedules and gloo's collectives, with sleeps for compute.

Usage: RANK=0 WORLD_SIZE=4 python -m testbed.emulator.trainer SETTINGS.json

It knows nothing of blocks or circuits. The model has a few weights, which lie in buffers of the given sizes. Rank 0
trains the same model by itself too, and prints both losses and the time of each step. Every rank prints its sleeps.
A line is a label and some JSON.
"""

import json
import os
import sys
import time
from collections import Counter
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.pipelining import PipelineStage
from torch.distributed.pipelining.schedules import PipelineScheduleSingle, get_schedule_class

from testbed.emulator.model import FLOAT_BYTES, WIDTH, Chunk, ExpertGroup, Reference, Settings, Sleep, SleepingSGD


def _own_group(groups: torch.Tensor) -> dist.ProcessGroup:
    """Makes a group of each row's ranks, in that order, and returns the one that this rank is in."""
    made = [(ranks, dist.new_group(ranks, sort_ranks=False)) for ranks in groups.tolist()]
    return next(group for ranks, group in made if dist.get_rank() in ranks)


def _schedule_of(settings: Settings, chunks: list[Chunk], pipeline: dist.ProcessGroup) -> Any:
    stages = []
    for chunk in chunks:
        # Without examples, PyTorch would learn the shapes from one more pass, with its sleeps and its traffic.
        taken = torch.empty(settings.rows, WIDTH, requires_grad=chunk.number > 0)
        given = torch.empty(settings.rows, WIDTH, requires_grad=True)
        examples = {"input_args": (taken,), "output_args": (given,)}
        stages.append(
            PipelineStage(chunk, chunk.number, settings.chunks, torch.device("cpu"), group=pipeline, **examples)
        )
    schedule = get_schedule_class(settings.schedule)
    own = stages[0] if issubclass(schedule, PipelineScheduleSingle) else stages
    return schedule(own, settings.micro_batches, loss_fn=torch.nn.functional.mse_loss)


class _Worker:
    """One stage of one replica. As in Megatron, a stage is a run of ranks, and so is a group of experts."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.replicas = dist.get_world_size() // settings.stages
        self.stage, self.replica = divmod(dist.get_rank(), self.replicas)
        self.sleeps: list[Sleep] = []
        """Those of the last step's passes."""

        # The replicas that hold the same weights, and this one's place among them.
        self._holders = self.replicas // settings.experts
        self._holder = self.replica // settings.experts
        ranks = torch.arange(dist.get_world_size()).view(settings.stages, self._holders, settings.experts)
        rings = ranks.transpose(1, 2).reshape(-1, self._holders)
        pipeline = _own_group(ranks.view(settings.stages, -1).T)
        experts = ranks.view(-1, settings.experts)
        expert_group = ExpertGroup(upward=_own_group(experts), downward=_own_group(experts))
        self._gather_group = _own_group(rings)
        # Gloo's reductions send to the rank before. In reversed groups they send to the next, as NCCL's do.
        self._reduce_group = _own_group(rings.flip(1))

        numbers = [number for number, stage in enumerate(settings.stage_of_chunk) if stage == self.stage]
        self._chunks = [Chunk(settings, number, expert_group, self.sleeps) for number in numbers]
        self._schedule = _schedule_of(settings, self._chunks, pipeline)
        self.optimizer = SleepingSGD(settings, self._chunks)
        self._inputs, self._targets = settings.batch(self.replica)
        self._gradients = self._buffer(settings.gradient_bytes[self.stage])
        self._parameters = self._buffer(settings.parameter_bytes[self.stage]) if settings.parameter_bytes else None

    def step(self) -> float:
        """One iteration, and the mean loss of all replicas."""
        losses = self._run_passes()
        self._sync_and_update()
        # This passes between all ranks, and so between blocks that share no circuit.
        loss = torch.stack(losses).detach().mean() if losses else torch.zeros(())
        dist.all_reduce(loss)
        return float(loss.item() / self.replicas)

    def _run_passes(self) -> list[torch.Tensor]:
        """Returns the micro-batches' losses, if this stage has the model's last chunk."""
        settings = self.settings
        losses: list[torch.Tensor] = []
        arguments = (self._inputs,) if self.stage == settings.stage_of_chunk[0] else ()
        targets = {"target": self._targets, "losses": losses} if self.stage == settings.stage_of_chunk[-1] else {}
        self.sleeps.clear()
        for chunk in self._chunks:
            chunk.zero_grad()
        self._schedule.step(*arguments, **targets, return_outputs=False)

        slept = Counter((sleep.chunk, sleep.letter) for sleep in self.sleeps)
        if slept != {(chunk.number, letter): settings.micro_batches for chunk in self._chunks for letter in "FIW"}:
            raise RuntimeError(f"each sleep must run once for each of {settings.micro_batches} micro-batches: {slept}")
        return losses

    def _sync_and_update(self) -> None:
        """The stage's chunks share one buffer, with a row for each holder's part of their weights."""
        weights = torch.cat([chunk.weight.detach() for chunk in self._chunks]).view(self._holders, -1)
        gradient = torch.cat([chunk.weight.grad for chunk in self._chunks]).view(self._holders, -1)
        self._weights_in(self._gradients).copy_(gradient)
        dist.all_reduce(self._gradients, group=self._reduce_group)
        gradient = self._weights_in(self._gradients) / self.replicas
        if self._parameters is None:
            self.optimizer.step(weights, gradient)
        else:
            # As for Megatron's gradient norm, no stage steps before all have synced.
            dist.all_reduce(gradient.square().sum())
            self.optimizer.step(weights[self._holder], gradient[self._holder])
            self._weights_in(self._parameters)[self._holder] = weights[self._holder]
            own = self._parameters[self._holder].clone()
            dist.all_gather_into_tensor(self._parameters.view(-1), own, group=self._gather_group)
            weights.copy_(self._weights_in(self._parameters))
        for chunk, updated in zip(self._chunks, weights.view(-1, WIDTH)):
            chunk.weight.detach().copy_(updated)

    def _buffer(self, size_bytes: int) -> torch.Tensor:
        floats = max(size_bytes // FLOAT_BYTES, WIDTH * len(self._chunks))
        return torch.zeros(self._holders, floats // self._holders)

    def _weights_in(self, buffer: torch.Tensor) -> torch.Tensor:
        return buffer[:, : WIDTH * len(self._chunks) // self._holders]


def _report(label: str, value: object) -> None:
    """One write for the whole line, since all ranks share the output."""
    os.write(sys.stdout.fileno(), f"{label} {json.dumps(value)}\n".encode())


def _profiler(settings: Settings) -> Any:
    """As docs/traces.md tells users to record."""
    return torch.profiler.profile(
        schedule=torch.profiler.schedule(wait=1, warmup=1, active=settings.traced_steps, repeat=1),
        on_trace_ready=torch.profiler.tensorboard_trace_handler(settings.traces, use_gzip=True),
        record_shapes=settings.record_shapes,
    )


def main() -> None:
    settings = Settings(**json.loads(Path(sys.argv[1]).read_text()))
    torch.set_num_threads(1)
    rank = int(os.environ["RANK"])
    size = int(os.environ["WORLD_SIZE"])
    dist.init_process_group("gloo", f"file://{settings.store}", timedelta(minutes=3), size, rank)
    worker = _Worker(settings)
    reference = Reference(settings, worker.replicas) if rank == 0 else None
    profiler = _profiler(settings) if settings.traced_steps else None
    if profiler:
        profiler.start()
    dist.barrier()
    for _ in range(settings.steps):
        began = time.monotonic()
        loss = worker.step()
        if reference:
            times = {"began": began, "seconds": time.monotonic() - began, "optimizer_seconds": worker.optimizer.seconds}
            _report("step", times | {"loss": loss, "expected_loss": reference.step()})
        _report(f"sleeps-{rank}", worker.sleeps)
        if profiler:
            profiler.step()
    if profiler:
        profiler.stop()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
