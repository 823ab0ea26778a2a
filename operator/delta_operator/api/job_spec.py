"""A TrainingJob's spec: what a tenant asks for."""

from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, StrictInt

from delta_ocs.solve.algorithms import Algorithm
from delta_ocs.workload.collectives import CollectiveKind, GroupName
from delta_ocs.workload.job import Ring
from delta_ocs.workload.schedules import PipelineSchedule, ScheduleName
from delta_ocs.workload.training import Split
from delta_operator.api.base import BlockName, DnsName, Model
from delta_operator.api.model import MAX_STAGES, ModelSpec
from delta_operator.api.pods import WorkloadRef
from delta_operator.api.rules import IMMUTABLE, VALIDATIONS, Rule
from delta_operator.api.units import (
    SIZE_LIMIT,
    ListedSize,
    PassTime,
    Percent,
    Size,
    StepTime,
    TimeLimit,
    Uncertainty,
    seconds,
    size_fits_cel,
)

MAX_GPUS = 1_048_576
MAX_REPLICAS = 32_768
MAX_MICRO_BATCHES = 65_536
MAX_COLLECTIVES = 12
MAX_ROW_LENGTH = 2**18
ESTIMATE_UNCERTAINTY = "30%"
"""About four in five of the published runs that benchmarks/estimates.py lists are within this of their estimate."""

Degree = Annotated[StrictInt, Field(ge=1, le=4096)]
_Row = Annotated[str, Field(max_length=MAX_ROW_LENGTH)]


class Parallelism(Model):
    """How the model is split. A stage's ranks run tensor, context, shard, replicate and, for experts, expertTensor,
    expert, replicate. A tensor group lies in one block, and the others may span blocks."""

    tensor: Degree = 1
    """The tensor-parallel size."""
    pipeline: StrictInt = Field(default=1, ge=1, le=MAX_STAGES)
    """The number of pipeline stages."""
    context: Degree = 1
    """The context-parallel size."""
    shard: StrictInt = Field(default=1, ge=1, le=MAX_GPUS)
    """The size of an FSDP or ZeRO-3 group. Less than the data-parallel size, it makes HSDP."""
    expert: Degree = 1
    """The expert-parallel size."""
    expert_tensor: Degree | None = None
    """The tensor-parallel size of the experts. The default is tensor, as in Megatron."""
    virtual_pipeline: StrictInt = Field(default=1, ge=1, le=MAX_STAGES)
    """The chunks of the model on each stage. It may be left out where the schedule or its table fixes it."""


class CollectiveProfile(Model):
    """What a group does in each forward or each backward pass. It adds time only where the group spans blocks."""

    group: GroupName
    """The group, whose size is in parallelism."""
    kind: CollectiveKind
    """An all-to-all joins all the group's blocks, and the others run round a ring."""
    pass_: Literal["Forward", "Backward"] = Field(alias="pass")
    """The pass."""
    size: ListedSize
    """For one GPU, summed over the stage's layers: the whole buffer or, in an all-to-all, all that it sends."""
    overlap: StrictBool = False
    """Whether it runs beside the pass's compute, and not after it."""


class StageProfile(Model):
    """What one pipeline stage does in an iteration."""

    forward: PassTime
    """The forward pass of one micro-batch."""
    backward: PassTime
    """The backward pass of one micro-batch."""
    gradient_size: ListedSize
    """The bytes of gradients that each GPU reduces with the other replicas that hold the same weights."""
    optimizer: StepTime = "0s"
    """The optimizer step that follows the gradient sync."""
    parameter_size: ListedSize | None = None
    """With a distributed optimizer, the bytes of weights that each GPU holds once they are gathered. The sync is then a
    reduce-scatter, and an all-gather follows the optimizer step. Give it for every stage or for none."""
    weight_backward: StepTime | None = None
    """The part of backward that a zero-bubble schedule can put off: the weights' gradients. The default is half."""
    collectives: Annotated[tuple[CollectiveProfile, ...], Field(max_length=MAX_COLLECTIVES)] | None = None
    """What its shard, context and expert groups send. The passes' times are those with every group inside one block."""


_WEIGHTS_WITHIN_BACKWARD = Rule[StageProfile](
    field="weightBackward",
    cel="!has(self.weightBackward) || duration(self.weightBackward) <= duration(self.backward)",
    holds=lambda stage: seconds(stage.weight_backward or "0s") <= seconds(stage.backward),
    message="is a part of backward, and cannot be longer",
)


def _first_stage_bounded(field: str) -> dict[str, Any]:
    """Most profiles have one stage, and the API server can afford to bound that one's sizes."""
    value = f"self[0].{field}"
    rule = f"size(self) == 0 || !has({value}) || {size_fits_cel(value)}"
    return {"rule": rule, "message": f"spec.profile.stages[0].{field} {SIZE_LIMIT}"}


class Profile(Model):
    """Measured times and sizes."""

    activation_size: Size
    """The bytes that each GPU sends to the next stage for one micro-batch."""
    stages: tuple[Annotated[StageProfile, _WEIGHTS_WITHIN_BACKWARD], ...] = Field(
        min_length=1,
        max_length=MAX_STAGES,
        json_schema_extra={VALIDATIONS: [_first_stage_bounded("gradientSize"), _first_stage_bounded("parameterSize")]},
    )
    """One entry for all stages, or one for each. A stage's times are those of all its chunks together."""
    tied_embedding_size: Size | None = None
    """If embeddings are tied, the bytes that each GPU of the first and last stage all-reduces with the other."""

    @property
    def listed_groups(self) -> set[GroupName]:
        """Those for which some stage has a collective."""
        return {collective.group for stage in self.stages for collective in stage.collectives or ()}


class Replica(Model):
    """Where one copy of the pipeline runs."""

    blocks: tuple[BlockName, ...] = Field(min_length=1, max_length=MAX_STAGES)
    """The block of each stage."""


class Placement(Model):
    """Where the job runs. Its GPUs are divided evenly over all stages of all replicas."""

    replicas: tuple[Replica, ...] = Field(min_length=1, max_length=MAX_REPLICAS)
    """The replicas, in the order of their all-reduce ring."""


class SolverSpec(Model):
    """How the topology is chosen."""

    algorithm: Algorithm = "Auto"
    """The search to use. Joint needs a fabric with rateControl, and Auto uses rate control where the fabric has it."""
    time_limit: TimeLimit = "60s"
    """When the search stops with its best plan so far. The fabric's maxTimeLimit caps it."""


class JobSpec(Model):
    """A training job, as far as the network is concerned."""

    fabric: DnsName = Field(json_schema_extra=IMMUTABLE)
    """The OCSFabric to run on. It cannot be changed."""
    gpus: StrictInt = Field(ge=1, le=MAX_GPUS)
    """How many GPUs the job has."""
    gpus_per_pod: Degree | None = None
    """The GPUs of one pod. A placement that the operator chooses then never splits a pod between blocks, and counts
    each node's room in whole pods. It is needed for pods that get their GPUs through resource claims."""
    rank_order: Literal["tp-dp-pp", "tp-pp-dp"] = "tp-dp-pp"
    """Which index changes fastest as the rank rises. With Megatron's default, a stage is a run of ranks."""
    parallelism: Parallelism = Parallelism()
    """How the model is split."""
    micro_batches: StrictInt = Field(ge=1, le=MAX_MICRO_BATCHES)
    """The micro-batches that one pipeline runs in an iteration."""
    schedule: ScheduleName | None = None
    """The order of the passes. The default is 1F1B, or Interleaved1F1B if virtualPipeline is above 1."""
    schedule_table: Annotated[tuple[_Row, ...], Field(min_length=1, max_length=MAX_STAGES)] | None = None
    """Any other schedule: a row for each stage, in the CSV form of torch.distributed.pipelining, as 0F0,0F1,0B0,0B1."""
    micro_batch_group_size: StrictInt | None = Field(default=None, ge=1, le=MAX_MICRO_BATCHES)
    """The micro-batches that Interleaved1F1B takes through a chunk at a time. The default is pipeline."""
    overlap_gradient_sync: StrictBool = False
    """Whether gradients are synced beside the backward passes, as with Megatron's --overlap-grad-reduce: in 1F1B the
    first stage's during its last pass, and under any other schedule each chunk's once its own last pass is done."""
    overlap_parameter_gather: StrictBool = False
    """Whether a distributed optimizer's weights are gathered at the start of the iteration, beside each stage's first
    forward pass, and not at its end."""
    ring: Ring = "OneWay"
    """How the ring of replicas runs. OneWay sends all to the next replica, as NCCL does. BothWays sends half to each
    neighbour, which holds only for hosts that reverse half their rings."""
    model: ModelSpec | None = None
    """The model, from which times and sizes are estimated. Give either this or profile."""
    profile: Profile | None = None
    """Measured times and sizes. Give either this or model."""
    placement: Placement | None = None
    """Where the job runs. Left out, the operator chooses among the free GPUs."""
    slowdown_tolerance: Percent = "0%"
    """The share of iteration time that the job will trade for fewer ports."""
    uncertainty: Uncertainty | None = None
    """How far all compute times may together be from the profile's, either way. Auto chooses the topology that loses
    least over that range. The default is 30% for a model that Auto plans, and otherwise 0%."""
    solver: SolverSpec = SolverSpec()
    """How the topology is chosen."""
    workload_ref: WorkloadRef | None = None
    """What runs the job's pods. When it completes, fails or is deleted, the job is Finished."""

    @property
    def pipeline_schedule(self) -> PipelineSchedule:
        return self.schedule_table or self.schedule

    @property
    def uncertainty_in_force(self) -> str:
        is_estimated = self.model is not None and self.solver.algorithm == "Auto"
        return self.uncertainty or (ESTIMATE_UNCERTAINTY if is_estimated else "0%")

    @property
    def split(self) -> Split:
        sizes = self.parallelism.model_dump(exclude={"virtual_pipeline"})
        return Split(**sizes, stage_last=self.rank_order == "tp-dp-pp")
