"""What the data-parallel ranks share out: nothing, the optimizer's state, or the weights too.

Megatron's distributed optimizer, its two kinds of FSDP and DeepSpeed's ZeRO all come down to a ZeRO stage.
"""

from dataclasses import dataclass

from delta_operator.api.quoting import quote
from delta_operator.importers.draft import Draft, Unknown, flag_of
from delta_operator.importers.megatron.deepspeed import Engine
from delta_operator.importers.megatron.launch import Launch
from delta_operator.importers.megatron.values import name_given, put_if_given

_DISTRIBUTED = "model.distributedOptimizer"
_SHARD = "parallelism.shard"
_INSTANCES = "--num-distributed-optimizer-instances"
_STRATEGY = "--data-parallel-sharding-strategy"
_STAGES = {"no_shard": 0, "optim": 1, "optim_grads": 2, "optim_grads_params": 3}


@dataclass(frozen=True)
class _Sharding:
    """A ZeRO stage, and the setting that gave it."""

    stage: int | Unknown
    origin: str


def read_sharding(launch: Launch, engine: Engine | None, draft: Draft) -> None:
    """Set `shard` or the distributed optimizer, and what overlaps the sync."""
    sharding = _fsdp(launch, draft) or (engine and _zero(engine, draft))
    if not sharding:
        option = "--use-distributed-optimizer"
        given = launch.switch(option)
        draft.put(_DISTRIBUTED, given, option if given else f"no {option}")
    elif isinstance(sharding.stage, Unknown):
        if _DISTRIBUTED not in draft.values and _SHARD not in draft.values:
            why = f"{sharding.stage.why} (for sharded weights, give {flag_of(_SHARD)})"
            draft.put(_DISTRIBUTED, Unknown(why))
    elif sharding.stage == 3:
        _shard_weights(launch, engine, sharding.origin, draft)
    else:
        draft.put(_DISTRIBUTED, sharding.stage > 0, sharding.origin)
        if sharding.stage == 2 and draft.count("microBatches") > 1:
            draft.warn(
                f"With {sharding.origin}, gradients are reduced after each of {draft.count('microBatches')} "
                "micro-batches. They are counted once an iteration, so the real job sends more."
            )

    if engine and engine.setting("zero_optimization.overlap_comm") is True:
        draft.put("overlapGradientSync", True, f"overlap_comm in {engine.name}")
    overlaps = launch.switch("--overlap-grad-reduce")
    draft.put("overlapGradientSync", overlaps, f"{'' if overlaps else 'no '}--overlap-grad-reduce")
    if draft.count(_SHARD) <= 1:
        _distributed_optimizer(launch, draft)


def _fsdp(launch: Launch, draft: Draft) -> _Sharding | None:
    option = name_given(launch, "--use-torch-fsdp2", "--use-megatron-fsdp", "--use-custom-fsdp")
    given = launch.switch(option)
    if not given:
        return None
    if isinstance(given, Unknown):
        return _Sharding(given, option)
    if option == "--use-torch-fsdp2":
        return _Sharding(3, option)
    strategy = launch.text(_STRATEGY)
    if strategy is None:
        # The default changed in April 2026, when --use-custom-fsdp had long been renamed.
        strategy = "no_shard" if option == "--use-custom-fsdp" else "optim_grads_params"
        draft.warn(f"{_STRATEGY} is assumed to be {strategy}. Its default depends on Megatron's version.")
    if isinstance(strategy, Unknown):
        return _Sharding(strategy, option)
    unlisted = Unknown(f"{_STRATEGY} must be one of {', '.join(_STAGES)} (got {quote(strategy)})")
    return _Sharding(_STAGES.get(strategy, unlisted), f"{_STRATEGY} {strategy}")


def _zero(engine: Engine, draft: Draft) -> _Sharding | None:
    if engine.zero_stage is None:
        if _SHARD not in draft.values:
            draft.assume(_DISTRIBUTED, False, "as DeepSpeed's ZeRO stage was not found")
        return None
    return _Sharding(engine.zero_stage, f"ZeRO stage {engine.zero_stage}")


def _shard_weights(launch: Launch, engine: Engine | None, origin: str, draft: Draft) -> None:
    ranks = draft.data_parallel()
    context = draft.count("parallelism.context", 1)
    if not ranks:
        return  # The job is refused for the field at fault.
    # Both count the context ranks into a group.
    group = engine.count("zero_optimization.mics_shard_size") if engine else None
    instances = launch.number(_INSTANCES) or 1
    if group:
        draft.put(_SHARD, max(group // context, 1), f"{origin}, with mics_shard_size")
    elif isinstance(instances, Unknown):
        draft.put(_SHARD, instances)
    elif ranks % instances:
        draft.put(_SHARD, Unknown(f"{_INSTANCES} {instances} does not divide {ranks} data-parallel ranks"))
    else:
        draft.put(_SHARD, ranks // instances, origin if instances == 1 else f"{origin}, in {instances} instances")
    if context > 1:
        draft.warn(f"{origin} shards weights over the context ranks too. They are counted as holding copies.")


def _distributed_optimizer(launch: Launch, draft: Draft) -> None:
    """The arguments that mean something only beside a distributed optimizer."""
    overlap = "--overlap-param-gather"
    instances = launch.number(_INSTANCES) or 1
    if draft.values.get(_DISTRIBUTED) is False:
        for ignored, given in {overlap: launch.switch(overlap), _INSTANCES: instances != 1}.items():
            if given:
                draft.warn(f"{ignored} is left out, since the job has no distributed optimizer.")
        return
    put_if_given(launch, draft, "overlapParameterGather", True, overlap)
    if instances != 1:
        draft.put("model.optimizerInstances", instances, _INSTANCES)
