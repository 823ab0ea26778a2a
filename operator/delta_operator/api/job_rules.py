"""What must hold between the fields of a TrainingJob's spec."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from delta_operator.api.model_rules import MODEL_RULES
from delta_operator.api.rules import Rule

if TYPE_CHECKING:
    from delta_operator.api.job import JobSpec, Parallelism

_PIPELINE = "self.parallelism.pipeline"
_REPLICAS = "(has(self.placement) ? size(self.placement.replicas) : 1)"
_GROUP = f"(has(self.microBatchGroupSize) ? self.microBatchGroupSize : {_PIPELINE})"
_STAGES = f"({_REPLICAS} * {_PIPELINE})"


def _stages(spec: "JobSpec") -> int:
    """The stages of all replicas together. A job without a placement must make sense as one replica."""
    return (len(spec.placement.replicas) if spec.placement else 1) * spec.parallelism.pipeline


def _group(spec: "JobSpec") -> int:
    return spec.micro_batch_group_size or spec.parallelism.pipeline


def _groups_fill_the_pipeline(spec: "JobSpec") -> bool:
    stages, group, count = spec.parallelism.pipeline, _group(spec), spec.micro_batches
    return spec.parallelism.virtual_pipeline == 1 or (stages <= group <= count and not 0 < count % group < stages)


def _complete_replicas(spec: "JobSpec") -> list[bool]:
    replicas = spec.placement.replicas if spec.placement else ()
    return [len(replica.blocks) == spec.parallelism.pipeline for replica in replicas]


def _fits_in_a_stage(words: str, cel: str, group_gpus: Callable[["Parallelism"], int]) -> Rule["JobSpec"]:
    """A group that talks all the time must not span blocks. GPUs that do not divide are another rule's to report."""
    return Rule(
        field="gpus",
        cel=f"self.gpus % {_STAGES} != 0 || self.gpus / {_STAGES} % ({cel}) == 0",
        holds=lambda spec: (
            spec.gpus % _stages(spec) != 0 or spec.gpus // _stages(spec) % group_gpus(spec.parallelism) == 0
        ),
        message=f"each stage of a replica gets %d GPUs, which must be a multiple of {words} = %d",
        figures=(
            f"self.gpus / {_STAGES}, {cel}",
            lambda spec: (spec.gpus // _stages(spec), group_gpus(spec.parallelism)),
        ),
    )


JOB_RULES = (
    Rule["JobSpec"](
        cel="has(self.model) != has(self.profile)",
        holds=lambda spec: (spec.model is None) != (spec.profile is None),
        message="needs exactly one of model and profile",
    ),
    Rule["JobSpec"](
        field="profile.stages",
        cel=f"!has(self.profile) || size(self.profile.stages) in [1, {_PIPELINE}]",
        holds=lambda spec: not spec.profile or len(spec.profile.stages) in (1, spec.parallelism.pipeline),
        message="has %d entries, and needs one for all stages or one for each (parallelism.pipeline is %d)",
        figures=(
            f"size(self.profile.stages), {_PIPELINE}",
            lambda spec: (len(spec.profile.stages if spec.profile else ()), spec.parallelism.pipeline),
        ),
    ),
    Rule["JobSpec"](
        field="placement.replicas",
        cel=f"!has(self.placement) || self.placement.replicas.all(r, size(r.blocks) == {_PIPELINE})",
        holds=lambda spec: all(_complete_replicas(spec)),
        message="every replica must list one block for each stage (parallelism.pipeline is %d)",
        figures=(_PIPELINE, lambda spec: (spec.parallelism.pipeline,)),
        entry=lambda spec: _complete_replicas(spec).index(False),
    ),
    Rule["JobSpec"](
        field="gpus",
        cel=f"self.gpus % {_STAGES} == 0",
        holds=lambda spec: spec.gpus % _stages(spec) == 0,
        message="%d GPUs do not divide evenly over %d replicas x %d stages",
        figures=(
            f"self.gpus, {_REPLICAS}, {_PIPELINE}",
            lambda spec: (spec.gpus, _stages(spec) // spec.parallelism.pipeline, spec.parallelism.pipeline),
        ),
    ),
    Rule["JobSpec"](
        field="gpusPerPod",
        cel="!has(self.gpusPerPod) || self.gpus % self.gpusPerPod == 0",
        holds=lambda spec: spec.gpus % (spec.gpus_per_pod or 1) == 0,
        message="must divide the job's %d GPUs",
        figures=("self.gpus", lambda spec: (spec.gpus,)),
    ),
    _fits_in_a_stage(
        "tensor x context",
        "self.parallelism.tensor * self.parallelism.context",
        lambda split: split.tensor * split.context,
    ),
    _fits_in_a_stage(
        "expertTensor (by default, tensor) x expert",
        "(has(self.parallelism.expertTensor) ? self.parallelism.expertTensor : self.parallelism.tensor)"
        " * self.parallelism.expert",
        lambda split: (split.expert_tensor or split.tensor) * split.expert,
    ),
    Rule["JobSpec"](
        field="parallelism.virtualPipeline",
        cel=f"self.parallelism.virtualPipeline == 1 || {_PIPELINE} > 1",
        holds=lambda spec: spec.parallelism.virtual_pipeline == 1 or spec.parallelism.pipeline > 1,
        message="interleaving needs a pipeline of two stages or more",
    ),
    Rule["JobSpec"](
        field="microBatches",
        cel=f"self.parallelism.virtualPipeline == 1 || {_GROUP} >= {_PIPELINE} && self.microBatches >= {_GROUP}"
        f" && (self.microBatches % {_GROUP} == 0 || self.microBatches % {_GROUP} >= {_PIPELINE})",
        holds=_groups_fill_the_pipeline,
        message="interleaving takes them in groups of %d, and every group, the last too, must have %d or more",
        figures=(f"{_GROUP}, {_PIPELINE}", lambda spec: (_group(spec), spec.parallelism.pipeline)),
    ),
    *MODEL_RULES,
)
