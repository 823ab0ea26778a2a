"""The jobs that train on the emulated fabric, each as a TrainingJob and as the trainer's settings.

One process stands for a stage's GPUs. Sizes are a real job's, and shrink in the trainer as the ports do.
"""

from collections import Counter
from dataclasses import dataclass, replace

from delta_ocs.workload.channels import channels_of
from delta_ocs.workload.schedules import ScheduleName, stage_of_chunk
from delta_operator.api.job_spec import JobSpec
from delta_operator.decide.state.translate import job_of
from testbed.cluster.rig import Json
from testbed.emulator.fabric import BLOCKS, PORT_GBPS

FORWARD_SECONDS = 0.1
BACKWARD_SECONDS = 0.2
WEIGHT_BACKWARD_SECONDS = 0.08
"""A part of the backward pass. It is not half, which the planner would assume anyway."""
OPTIMIZER_SECONDS = 0.03


@dataclass(frozen=True)
class Calibration:
    """All that the predictions take from the machine for one job. Each is measured alone."""

    port_bytes_per_second: float
    """The payload that one circuit carries."""
    forward_seconds: float
    backward_seconds: float
    weight_backward_seconds: float
    optimizer_seconds: float

    @property
    def scale(self) -> float:
        """The bytes sent here for each of a real job's, so that a transfer takes as long as on the real ports."""
        return self.port_bytes_per_second / (PORT_GBPS * 1e9 / 8)


@dataclass(frozen=True)
class EmulatedJob:
    """Sizes are per GPU, with an entry for each stage."""

    name: str
    placement: tuple[tuple[str, ...], ...]
    gradient_bytes: tuple[float, ...]
    parameter_bytes: tuple[float, ...] | None = None
    activation_bytes: float = 100e6
    micro_batches: int = 4
    schedule: ScheduleName = "1F1B"
    experts: int = 1
    """The neighbouring replicas that an expert group spans. Every weight is then an expert's."""
    token_copies: int = 0
    """How many times a stage sends a token to experts, over all its layers. With none, the model is dense."""
    gpus_per_process: int = 8

    @property
    def blocks(self) -> list[str]:
        """The block of each rank."""
        return [block for stage in zip(*self.placement) for block in stage]

    @property
    def stage_of_chunk(self) -> tuple[int, ...]:
        return stage_of_chunk(self.schedule, len(self.gradient_bytes), 1, self.micro_batches)

    def spec(self, calibration: Calibration, algorithm: str = "Auto") -> Json:
        common: Json = {
            "forward": f"{calibration.forward_seconds:.6f}s",
            "backward": f"{calibration.backward_seconds:.6f}s",
            "weightBackward": f"{calibration.weight_backward_seconds:.6f}s",
            "optimizer": f"{calibration.optimizer_seconds:.6f}s",
        }
        if self.token_copies:
            # In each pass, the copies go to their experts and come back.
            exchange = {
                "group": "Expert",
                "kind": "AllToAll",
                "size": round(2 * self.token_copies * self.activation_bytes),
            }
            common["collectives"] = [exchange | {"pass": name} for name in ("Forward", "Backward")]
        stages: list[Json] = [common | {"gradientSize": round(size)} for size in self.gradient_bytes]
        for stage, size in zip(stages, self.parameter_bytes or ()):
            # Gloo has no reduce-scatter but an all-reduce, which sends as much as one of twice the size.
            stage |= {"gradientSize": 2 * stage["gradientSize"], "parameterSize": round(size)}
        return {
            "fabric": "main",
            "gpus": self.gpus_per_process * len(self.blocks),
            "parallelism": {"tensor": self.gpus_per_process, "pipeline": len(stages), "expert": self.experts},
            "schedule": self.schedule,
            "microBatches": self.micro_batches,
            "profile": {"activationSize": round(self.activation_bytes), "stages": stages},
            "placement": {"replicas": [{"blocks": blocks} for blocks in self.placement]},
            "solver": {"algorithm": algorithm},
        }

    def settings(self, scale: float) -> Json:
        """For the trainer."""
        scale *= self.gpus_per_process
        return {
            "schedule": self.schedule,
            "stage_of_chunk": self.stage_of_chunk,
            "experts": self.experts,
            "token_copies": self.token_copies,
            "micro_batches": self.micro_batches,
            "activation_bytes": round(self.activation_bytes * scale),
            "forward_seconds": FORWARD_SECONDS,
            "backward_seconds": BACKWARD_SECONDS,
            "weight_backward_seconds": WEIGHT_BACKWARD_SECONDS,
            "optimizer_seconds": OPTIMIZER_SECONDS,
            "gradient_bytes": [round(size * scale) for size in self.gradient_bytes],
            "parameter_bytes": self.parameter_bytes and [round(size * scale) for size in self.parameter_bytes],
        }

    def predicted_bytes(self, calibration: Calibration) -> dict[tuple[str, str], float]:
        """What the model sends in an iteration from each block to each neighbour, in the trainer's bytes."""
        spec = JobSpec.model_validate(self.spec(calibration))
        assert spec.placement
        job = job_of(spec, spec.placement, PORT_GBPS)
        channels = channels_of(job)
        sent: Counter[int] = Counter()
        for lane, size in zip(channels.lane.tolist(), (channels.transfer_bytes * channels.transfers).tolist()):
            sent[lane] += size * self.gpus_per_process * calibration.scale
        directions = [direction for a, b in job.links for direction in ((a, b), (b, a))]
        return {direction: sent[lane] for lane, direction in enumerate(directions)}


PAIR = EmulatedJob("pair", (("b0", "b1", "b2"), ("b3", "b4", "b5")), gradient_bytes=(6e9, 4e9, 6e9), micro_batches=6)
"""Two replicas of three stages, each stage in a block of its own."""
SHARED_RING = EmulatedJob(
    "shared-ring", (("b0", "b0", "b1"), ("b2", "b2", "b3"), ("b4", "b4", "b5")), gradient_bytes=(4e9, 3e9, 4e9)
)
"""A ring of three replicas, whose first two stages share their links."""
GATHER = EmulatedJob(
    "gather", (("b0", "b1"), ("b2", "b3"), ("b4", "b5")), gradient_bytes=(2e9, 3e9), parameter_bytes=(2e9, 3e9)
)
"""A ring of three replicas that gathers its weights after the step."""
ZERO_BUBBLE = replace(PAIR, name="zero-bubble", schedule="ZBVZeroBubble")
"""The pair, with two chunks on each stage in a V, and the weights' gradients put off."""
ALL_TO_ALL = EmulatedJob(
    "all-to-all", tuple((block, block) for block in BLOCKS), gradient_bytes=(3e9, 3e9), experts=3, token_copies=8
)
"""Two expert groups of three blocks each, which sync with each other. A replica's two stages share their links."""
