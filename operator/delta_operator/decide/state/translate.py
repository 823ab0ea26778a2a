"""From a TrainingJob's spec to the planner's terms."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace

from delta_ocs import Job, PlanningError, Problem, Stage
from delta_ocs.fabric.ranks import Ranks
from delta_ocs.workload.collectives import Collective, Group, GroupName
from delta_ocs.workload.estimate import Estimate, estimate
from delta_ocs.workload.memory import Memory, fullest_gpu, in_flight
from delta_ocs.workload.schedules import pairs_passes, stage_of_chunk
from delta_operator.api.fabric import Block
from delta_operator.api.job_spec import JobSpec, Placement, Profile, StageProfile
from delta_operator.api.units import fraction, seconds, size_bytes
from delta_operator.decide.state.memory import remembered


def gpus_by_block(gpus: int, placement: Placement) -> dict[str, int]:
    """A job's GPUs, divided evenly over all stages of all replicas."""
    stages = Counter(block for replica in placement.replicas for block in replica.blocks)
    per_stage = gpus // stages.total()
    return {block: count * per_stage for block, count in stages.items()}


def ranks_of(spec: JobSpec) -> Ranks:
    """How the job numbers its GPUs."""
    split = spec.parallelism
    stage_last = spec.rank_order == "tp-dp-pp"
    return Ranks(gpus=spec.gpus, stages=split.pipeline, group=split.tensor * split.context, stage_last=stage_last)


def groups_of(spec: JobSpec) -> dict[GroupName, Group]:
    """Those that may span blocks."""
    split = spec.split
    return {"Shard": split.shard_group, "Context": split.context_group, "Expert": split.expert_group}


def groups_of_unknown_traffic(spec: JobSpec) -> dict[GroupName, Group]:
    """Those for which the job's profile lists no collective."""
    if not spec.profile:
        return {}
    listed = spec.profile.listed_groups
    return {name: group for name, group in groups_of(spec).items() if name not in listed and group.ranks > 1}


def job_of(spec: JobSpec, placement: Placement, port_gbps: int) -> Job:
    """The job as the planner takes it, with its profile estimated if it has a model."""
    gpus_per_stage = spec.gpus // (spec.parallelism.pipeline * len(placement.replicas))
    port_bytes_per_second = port_gbps * 1e9 / 8
    stages, activation_bytes, tied_bytes = _profile(spec, gpus_per_stage, port_bytes_per_second)
    return Job(
        stages=stages,
        micro_batches=spec.micro_batches,
        activation_bytes=activation_bytes,
        gpus_per_stage=gpus_per_stage,
        placement=tuple(replica.blocks for replica in placement.replicas),
        port_bytes_per_second=port_bytes_per_second,
        chunks=spec.parallelism.virtual_pipeline,
        micro_batch_group=spec.micro_batch_group_size,
        overlap_sync=spec.overlap_gradient_sync,
        tied_embedding_bytes=tied_bytes,
        ring=spec.ring,
        overlap_gather=spec.overlap_parameter_gather,
        schedule=spec.pipeline_schedule,
    )


def bearing_on_estimate(spec: JobSpec) -> Hashable:
    """A key for caches. It keeps neither a placement nor a table alive, which can be large."""
    table = hash(spec.schedule_table)
    sizes = (spec.gpus, spec.parallelism, spec.micro_batches, spec.micro_batch_group_size)
    return spec.model, spec.schedule, table, spec.rank_order, sizes


def memory_of(spec: JobSpec) -> Memory:
    """For a job with a model. Raises PlanningError if its schedule cannot run."""
    stages = spec.parallelism.pipeline
    chunks = len(_stage_of_chunk(spec)) // stages
    group = spec.micro_batch_group_size or stages
    return fullest_gpu(_estimate(spec), in_flight(spec.pipeline_schedule, stages, chunks, spec.micro_batches, group))


def _stage_of_chunk(spec: JobSpec) -> tuple[int, ...]:
    split = spec.parallelism
    return stage_of_chunk(spec.pipeline_schedule, split.pipeline, split.virtual_pipeline, spec.micro_batches)


@remembered(mebibytes=8, size_of=lambda estimated: 4096 * (1 + len(estimated.whole_stages)), key=bearing_on_estimate)
def _estimate(spec: JobSpec) -> Estimate:
    """Jobs that differ only in where they run share one."""
    assert spec.model
    stages = _stage_of_chunk(spec)
    is_paired = pairs_passes(spec.pipeline_schedule)
    return estimate(spec.model.training, spec.split, spec.gpus, ends=(stages[0], stages[-1]), pairs_passes=is_paired)


def _profile(
    spec: JobSpec, gpus_per_stage: int, port_bytes_per_second: float
) -> tuple[tuple[Stage, ...], float, float | None]:
    """The stages, and the bytes of an activation and of tied embeddings, estimated or as measured."""
    if spec.model:
        estimated = _estimate(spec)
        stages = estimated.stages(gpus_per_stage, port_bytes_per_second)
        return stages, estimated.activation_bytes, estimated.tied_embedding_bytes
    assert spec.profile
    stages = _measured_stages(spec, spec.profile)
    tied = None if spec.profile.tied_embedding_size is None else size_bytes(spec.profile.tied_embedding_size)
    return stages * (spec.parallelism.pipeline // len(stages)), size_bytes(spec.profile.activation_size), tied


def _measured_stages(spec: JobSpec, profile: Profile) -> tuple[Stage, ...]:
    """A group talks even if the profile does not say how much, and would hang without circuits."""
    groups = groups_of(spec)
    unknown = tuple(
        Collective(name, group, "AllToAll" if name == "Expert" else "AllGather", is_backward=False, size_bytes=0.0)
        for name, group in groups_of_unknown_traffic(spec).items()
    )
    stages = (_measured_stage(stage, groups) for stage in profile.stages)
    return tuple(replace(stage, collectives=stage.collectives + unknown) for stage in stages)


def _measured_stage(stage: StageProfile, groups: Mapping[GroupName, Group]) -> Stage:
    """A profile has one size of gradient, which follows whichever of the shards and the experts stretch further."""
    collectives = tuple(
        Collective(
            each.group, groups[each.group], each.kind, each.pass_ == "Backward", size_bytes(each.size), each.overlap
        )
        for each in stage.collectives or ()
    )
    return Stage(
        forward_seconds=seconds(stage.forward),
        backward_seconds=seconds(stage.backward),
        gradient_bytes=size_bytes(stage.gradient_size),
        optimizer_seconds=seconds(stage.optimizer),
        parameter_bytes=None if stage.parameter_size is None else size_bytes(stage.parameter_size),
        weight_backward_seconds=None if stage.weight_backward is None else seconds(stage.weight_backward),
        collectives=collectives,
        split_over=max(groups["Shard"], groups["Expert"], key=lambda group: (group.ranks > 1, group.stretch)),
    )


def problem_of(spec: JobSpec, job: Job, blocks: Mapping[str, Block], *, rate_control: bool) -> Problem:
    """The job with its entitlement. Raises PlanningError if the fabric could not hold it even when empty."""
    for name, gpus in job.gpus_by_block.items():
        if name not in blocks:
            raise PlanningError(f"its placement names block {name}, which fabric {spec.fabric} does not have")
        if gpus > blocks[name].gpus:
            raise PlanningError(f"its placement needs {gpus} GPUs in block {name}, which has {blocks[name].gpus}")
    ports = tuple((name, blocks[name].entitlement(gpus)) for name, gpus in job.gpus_by_block.items())
    if spec.solver.algorithm == "Joint" and not rate_control:
        raise PlanningError(f"Joint plans rates for the hosts to enforce, and fabric {spec.fabric} lacks rateControl")
    return Problem(
        job=job,
        ports=ports,
        slowdown_tolerance=fraction(spec.slowdown_tolerance),
        rate_control=rate_control,
        uncertainty=fraction(spec.uncertainty_in_force),
    )
