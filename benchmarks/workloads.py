"""The four workloads of DELTA (Ye et al., 2026), with stage times estimated for H100s and one all-reduce."""

from dataclasses import dataclass

from delta_ocs import Job, Problem
from delta_ocs.workload.estimate import estimate
from delta_ocs.workload.job import Ring
from delta_ocs.workload.presets import PRESETS
from delta_ocs.workload.training import Split, Training

GPUS_PER_STAGE = 8


@dataclass(frozen=True)
class Layout:
    """A row of the paper's table. No two replicas share a block."""

    title: str
    split: Split
    gpus: int
    gpus_per_block: int

    @property
    def replicas(self) -> int:
        return self.gpus // (self.split.pipeline * GPUS_PER_STAGE)


LAYOUTS = {
    "megatron-177b": Layout("Megatron-177B", Split(tensor=8, pipeline=6), 384, 16),
    "mixtral-8x22b": Layout("Mixtral-8x22B", Split(tensor=2, pipeline=8, expert=8, expert_tensor=1), 128, 16),
    "megatron-462b": Layout("Megatron-462B", Split(tensor=8, pipeline=16), 1024, 32),
    "deepseek-671b": Layout("DeepSeek-671B", Split(tensor=2, pipeline=16, expert=8, expert_tensor=1), 256, 32),
}


def workload(
    name: str,
    *,
    port_gbps: int = 400,
    sequence_length: int = 4096,
    micro_batches: int | None = None,
    rate_control: bool = False,
    ring: Ring = "OneWay",
) -> Problem:
    """A workload with one port for each of its GPUs and, by default, eight micro-batches for each stage."""
    layout = LAYOUTS[name]
    stages, per_block = layout.split.pipeline, layout.gpus_per_block // GPUS_PER_STAGE
    training = Training(shape=PRESETS[name], sequence_length=sequence_length, distributed_optimizer=False)
    profile = estimate(training, layout.split, layout.gpus)
    port_bytes_per_second = port_gbps * 1e9 / 8
    job = Job(
        stages=profile.stages(GPUS_PER_STAGE, port_bytes_per_second),
        micro_batches=micro_batches or 8 * stages,
        activation_bytes=profile.activation_bytes,
        gpus_per_stage=GPUS_PER_STAGE,
        placement=tuple(
            tuple(f"r{replica}g{stage // per_block}" for stage in range(stages)) for replica in range(layout.replicas)
        ),
        port_bytes_per_second=port_bytes_per_second,
        ring=ring,
    )
    return Problem(job=job, ports=tuple(job.gpus_by_block.items()), rate_control=rate_control)
