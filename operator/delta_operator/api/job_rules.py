"""What must hold between the fields of a TrainingJob's spec."""

from collections.abc import Callable

from delta_ocs.workload.collectives import nest
from delta_operator.api.job_spec import JobSpec, Parallelism
from delta_operator.api.model_rules import MODEL_RULES
from delta_operator.api.rules import Rule
from delta_operator.api.schedule_rules import SCHEDULE_RULES

_PIPELINE = "self.parallelism.pipeline"
_REPLICAS = "(has(self.placement) ? size(self.placement.replicas) : 1)"
_STAGES = f"({_REPLICAS} * {_PIPELINE})"
_INSTANCES = "(has(self.model) ? self.model.optimizerInstances : 1)"
_EXPERT_TENSOR = "(has(self.parallelism.expertTensor) ? self.parallelism.expertTensor : self.parallelism.tensor)"
_EXPERT_GPUS = f"{_EXPERT_TENSOR} * self.parallelism.expert"
_CONTEXT_GPUS = "self.parallelism.tensor * self.parallelism.context"
_DENSE_COPIES = f"self.gpus / {_PIPELINE} / self.parallelism.tensor"
_EXPERT_COPIES = f"self.gpus / {_PIPELINE} / ({_EXPERT_GPUS})"


def _replicas(spec: JobSpec) -> int:
    """A job without a placement must make sense as one replica."""
    return len(spec.placement.replicas) if spec.placement else 1


def _stages(spec: JobSpec) -> int:
    """The stages of all replicas together."""
    return _replicas(spec) * spec.parallelism.pipeline


def _instances(spec: JobSpec) -> int:
    return spec.model.optimizer_instances if spec.model else 1


def _expert_gpus(split: Parallelism) -> int:
    return (split.expert_tensor or split.tensor) * split.expert


def _copies(spec: JobSpec) -> tuple[int, int]:
    """How many times the job holds a stage's dense weights, and its experts."""
    stage_gpus = spec.gpus // spec.parallelism.pipeline
    return stage_gpus // spec.parallelism.tensor, stage_gpus // _expert_gpus(spec.parallelism)


def _complete_replicas(spec: JobSpec) -> list[bool]:
    replicas = spec.placement.replicas if spec.placement else ()
    return [len(replica.blocks) == spec.parallelism.pipeline for replica in replicas]


def _stages_that_gather(spec: JobSpec) -> list[bool]:
    stages = spec.profile.stages if spec.profile else ()
    return [stage.parameter_size is not None for stage in stages]


def _has_weights_to_gather(spec: JobSpec) -> bool:
    """Where the stages disagree, or there is neither a model nor a profile, that is another rule's to report."""
    if spec.model:
        return spec.model.distributed_optimizer and spec.parallelism.shard == 1
    return not spec.profile or any(_stages_that_gather(spec))


def _on_gpus(
    parts: tuple[str, Callable[[JobSpec], int]],
    group: tuple[str, Callable[[Parallelism], int]],
    message: str,
    *,
    may_span: bool = False,
) -> Rule[JobSpec]:
    """Each of so many parts of the job holds whole groups or, if they may span, a group may hold whole parts.

    Both counts are given in CEL and in Python. GPUs that do not divide are another rule's to report.
    """
    part_gpus = f"(self.gpus / {parts[0]})"
    fits = f"{part_gpus} % ({group[0]}) == 0" + f" || ({group[0]}) % {part_gpus} == 0" * may_span

    def figures(spec: JobSpec) -> tuple[int, int]:
        return spec.gpus // parts[1](spec), group[1](spec.parallelism)

    def holds(spec: JobSpec) -> bool:
        if spec.gpus % _stages(spec):
            return True
        gpus, group_gpus = figures(spec)
        return nest(gpus, group_gpus) if may_span else gpus % group_gpus == 0

    return Rule(
        field="gpus",
        cel=f"{fits} || self.gpus % {_STAGES} != 0",
        holds=holds,
        message=message,
        figures=(f"{part_gpus}, {group[0]}", figures),
    )


def _stays_in_a_block(words: str, group: tuple[str, Callable[[Parallelism], int]]) -> Rule[JobSpec]:
    message = f"each stage of a replica gets %d GPUs, which must be a multiple of {words} = %d"
    return _on_gpus((_STAGES, _stages), group, f"{message}, since a tensor group may not span blocks")


def _fills_stages(words: str, group: tuple[str, Callable[[Parallelism], int]]) -> Rule[JobSpec]:
    message = f"each stage gets %d GPUs in all, which must be a multiple of {words} = %d"
    return _on_gpus((_PIPELINE, lambda spec: spec.parallelism.pipeline), group, message)


def _is_cut_evenly(words: str, group: tuple[str, Callable[[Parallelism], int]]) -> Rule[JobSpec]:
    message = f"each stage of a replica gets %d GPUs, which must be a multiple or a divisor of {words} = %d"
    return _on_gpus((_STAGES, _stages), group, message, may_span=True)


_CONTEXT = "tensor x context", (_CONTEXT_GPUS, lambda split: split.tensor * split.context)
_SHARD = (
    "tensor x context x shard",
    (f"{_CONTEXT_GPUS} * self.parallelism.shard", lambda split: split.tensor * split.context * split.shard),
)
_EXPERT = "expertTensor (by default, tensor) x expert", (_EXPERT_GPUS, _expert_gpus)


JOB_RULES = (
    Rule[JobSpec](
        cel="has(self.model) != has(self.profile)",
        holds=lambda spec: (spec.model is None) != (spec.profile is None),
        message="needs exactly one of model and profile",
    ),
    Rule[JobSpec](
        field="profile.stages",
        cel=f"!has(self.profile) || size(self.profile.stages) in [1, {_PIPELINE}]",
        holds=lambda spec: not spec.profile or len(spec.profile.stages) in (1, spec.parallelism.pipeline),
        message="has %d entries, and needs one for all stages or one for each (parallelism.pipeline is %d)",
        figures=(
            f"size(self.profile.stages), {_PIPELINE}",
            lambda spec: (len(spec.profile.stages if spec.profile else ()), spec.parallelism.pipeline),
        ),
    ),
    Rule[JobSpec](
        field="profile.stages",
        cel="!has(self.profile) || self.profile.stages.all(s, has(s.parameterSize))"
        " || self.profile.stages.all(s, !has(s.parameterSize))",
        holds=lambda spec: len(set(_stages_that_gather(spec))) <= 1,
        message="either every stage has a parameterSize or none has",
        entry=lambda spec: _stages_that_gather(spec).index(False),
    ),
    Rule[JobSpec](
        field="overlapParameterGather",
        cel="!self.overlapParameterGather || (has(self.model) ? self.model.distributedOptimizer"
        " && self.parallelism.shard == 1 : !has(self.profile) || self.profile.stages.exists(s, has(s.parameterSize)))",
        holds=lambda spec: not spec.overlap_parameter_gather or _has_weights_to_gather(spec),
        message="needs weights to gather: a parameterSize in the profile's stages, or the model's distributedOptimizer"
        " without parallelism.shard",
    ),
    Rule[JobSpec](
        field="placement.replicas",
        cel=f"!has(self.placement) || self.placement.replicas.all(r, size(r.blocks) == {_PIPELINE})",
        holds=lambda spec: all(_complete_replicas(spec)),
        message="every replica must list one block for each stage (parallelism.pipeline is %d)",
        figures=(_PIPELINE, lambda spec: (spec.parallelism.pipeline,)),
        entry=lambda spec: _complete_replicas(spec).index(False),
    ),
    Rule[JobSpec](
        field="gpus",
        cel=f"self.gpus % {_STAGES} == 0",
        holds=lambda spec: spec.gpus % _stages(spec) == 0,
        message="%d GPUs do not divide evenly over %d replicas x %d stages",
        figures=(
            f"self.gpus, {_REPLICAS}, {_PIPELINE}",
            lambda spec: (spec.gpus, _stages(spec) // spec.parallelism.pipeline, spec.parallelism.pipeline),
        ),
    ),
    Rule[JobSpec](
        field="gpusPerPod",
        cel="!has(self.gpusPerPod) || self.gpus % self.gpusPerPod == 0",
        holds=lambda spec: spec.gpus % (spec.gpus_per_pod or 1) == 0,
        message="must divide the job's %d GPUs",
        figures=("self.gpus", lambda spec: (spec.gpus,)),
    ),
    _stays_in_a_block("tensor", ("self.parallelism.tensor", lambda split: split.tensor)),
    _stays_in_a_block("expertTensor", (_EXPERT_TENSOR, lambda split: split.expert_tensor or split.tensor)),
    *(_fills_stages(*group) for group in (_CONTEXT, _SHARD, _EXPERT)),
    *(_is_cut_evenly(*group) for group in (_CONTEXT, _SHARD, _EXPERT)),
    Rule[JobSpec](
        field="model.optimizerInstances",
        cel=f"{_INSTANCES} == 1 || {_DENSE_COPIES} % {_INSTANCES} == 0 && {_EXPERT_COPIES} % {_INSTANCES} == 0",
        holds=lambda spec: all(copies % _instances(spec) == 0 for copies in _copies(spec)),
        message="%d must divide the data-parallel size, which is %d counting context, and %d for any experts",
        figures=(f"{_INSTANCES}, {_DENSE_COPIES}, {_EXPERT_COPIES}", lambda spec: (_instances(spec), *_copies(spec))),
    ),
    Rule[JobSpec](
        field="model.optimizerInstances",
        cel=f"{_INSTANCES} == 1 || {_INSTANCES} % {_REPLICAS} == 0",
        holds=lambda spec: _instances(spec) == 1 or _instances(spec) % _replicas(spec) == 0,
        message="must be 1 or a multiple of the %d replicas, since an instance lies in one replica",
        figures=(_REPLICAS, lambda spec: (_replicas(spec),)),
    ),
    *SCHEDULE_RULES,
    *MODEL_RULES,
)
