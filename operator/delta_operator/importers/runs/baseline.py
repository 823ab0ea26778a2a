"""The profile that a job has before any run is looked at: its own, or the estimate from its model.

A profile's ring has one member in each replica. Where a replica holds several copies of a stage's weights, they share
what Megatron's flat ring sends to the next replica, so a profile's sizes are less than a GPU's whole buffers."""

from typing import NamedTuple

from delta_ocs import Job, Stage
from delta_ocs.workload.collectives import Collective, Group
from delta_ocs.workload.estimate import estimate
from delta_ocs.workload.training import WEIGHT_BYTES
from delta_operator.api.job_spec import CollectiveProfile, JobSpec, Profile
from delta_operator.api.units import seconds, size_bytes
from delta_operator.importers.runs.figures import TIMES, Figure, Figures, Origin, StageFigures, quantity

_SIZES = ("gradientSize", "parameterSize")


class Baseline(NamedTuple):
    """What stands wherever a run shows nothing."""

    figures: Figures
    buffer_shares: list[dict[str, float]]
    """For each stage's gradientSize and parameterSize: its value in a profile, over a GPU's whole buffer."""


def baseline_of(spec: JobSpec, placed: Job) -> Baseline:
    """The sizes hold for the replicas of `placed`, which is the same job in the planner's terms."""
    if spec.profile:
        share = _buffer_share(spec, placed)
        return Baseline(_kept(spec.profile, spec), [dict.fromkeys(_SIZES, share)] * spec.parallelism.pipeline)
    assert spec.model
    training = spec.model.training
    ends = (placed.stage_of_chunk[0], placed.stage_of_chunk[-1])
    stages = []
    shares = []
    for stage, whole in zip(placed.stages, estimate(training, spec.split, spec.gpus, ends=ends).whole_stages):
        held = sum(weights.held for weights in whole.weights)
        buffers = {"gradientSize": held * training.gradient_bytes, "parameterSize": held * WEIGHT_BYTES}
        sizes = _ring_sizes(spec, placed, stage) or buffers
        shares.append({name: sizes[name] / buffers[name] if held else 1.0 for name in _SIZES})
        values = {
            "forward": stage.forward_seconds,
            "backward": stage.backward_seconds,
            "optimizer": stage.optimizer_seconds,
            "gradientSize": sizes["gradientSize"],
        }
        if placed.gathers:
            values["parameterSize"] = sizes["parameterSize"]
        figures = {name: Figure(value, Origin.ESTIMATED) for name, value in values.items()}
        stages.append(StageFigures(figures, tuple(map(_listed, stage.collectives)), Origin.ESTIMATED))
    common = {"activationSize": Figure(placed.activation_bytes, Origin.ESTIMATED)}
    if placed.tied_embedding_bytes is not None and spec.parallelism.pipeline > 1:
        common["tiedEmbeddingSize"] = Figure(placed.tied_embedding_bytes, Origin.ESTIMATED)
    return Baseline(Figures(common, tuple(stages)), shares)


def _kept(profile: Profile, spec: JobSpec) -> Figures:
    stages = []
    for stage in profile.stages:
        written = stage.model_dump(by_alias=True, exclude_none=True, exclude={"collectives"})
        figures = {}
        for name in (*TIMES, *_SIZES):
            if name in written:
                figures[name] = Figure((seconds if name in TIMES else size_bytes)(written[name]), Origin.KEPT)
        stages.append(StageFigures(figures, stage.collectives or (), Origin.KEPT))
    sizes = profile.model_dump(by_alias=True, exclude_none=True, exclude={"stages"})
    common = {name: Figure(size_bytes(size), Origin.KEPT) for name, size in sizes.items()}
    return Figures(common, tuple(stages) * (spec.parallelism.pipeline // len(stages)))


def _split_over(spec: JobSpec) -> Group:
    """A profile's one ring follows whichever of the shards and the experts stretch further."""
    return max(spec.split.shard_group, spec.split.expert_group, key=lambda group: (group.ranks > 1, group.stretch))


def _ring_members(spec: JobSpec, placed: Job) -> int:
    return len(placed.placement) // _split_over(spec).slices(placed.gpus_per_stage).members


def _ring_sizes(spec: JobSpec, placed: Job, stage: Stage) -> dict[str, float] | None:
    """Those with which a profile's ring sends what a model's rings do. None if no ring leaves a replica."""
    members = _ring_members(spec, placed)
    if members == 1:
        return None
    share = (members - 1) / members
    rounds = 1 if placed.gathers else 2
    sent = [placed.ring_bytes(buffers) for buffers in stage.buffers]
    return {
        "gradientSize": sum(each.sync for each in sent) / rounds / share,
        "parameterSize": sum(each.gather for each in sent) / share,
    }


def _buffer_share(spec: JobSpec, placed: Job) -> float:
    """For a job with no model, whose weights are taken to be of one kind."""
    members = _ring_members(spec, placed)
    if members == 1:
        return 1.0
    group = _split_over(spec)
    tensor = spec.parallelism.tensor
    copy_gpus = tensor * group.ranks if group == spec.split.shard_group else max(group.stretch, tensor)
    copies = spec.gpus // spec.parallelism.pipeline // copy_gpus
    return (copies - 1) / copies * members / copies / ((members - 1) / members)


def _listed(collective: Collective) -> CollectiveProfile:
    name, _, kind, is_backward, size, overlap = collective
    fields = {"group": name, "kind": kind, "pass": "Backward" if is_backward else "Forward"}
    return CollectiveProfile.model_validate(fields | {"size": quantity(size), "overlap": overlap})
