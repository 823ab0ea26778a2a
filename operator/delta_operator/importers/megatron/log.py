"""A job from a Megatron training log, which opens with the value of every argument."""

import re
import statistics
from collections.abc import Mapping

from pydantic import ValidationError

from delta_ocs.workload.estimate import estimate
from delta_operator.api.base import API_VERSION
from delta_operator.api.job import TrainingJob
from delta_operator.api.job_spec import JobSpec
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.draft import Draft
from delta_operator.importers.megatron.arguments import read_launch
from delta_operator.importers.megatron.launch import Launch
from delta_operator.importers.runs.log_scan import Start, is_log, scan
from delta_operator.importers.runs.log_steps import usual_steps
from delta_operator.importers.runs.streaming import Advance, unwatched

__all__ = ["is_log", "read_log"]

_PARAMETER_TOLERANCE = 0.03
"""The shape leaves out biases and position tables, and tensor ranks each hold a copy of the norms."""
_SPELT_OTHERWISE = {
    "fp4": "--fp4-format",
    "fp8": "--fp8-format",
    "overlap_p2p_comm_warmup_flush": "--overlap-p2p-communication-warmup-flush",
    "microbatch_group_size_per_vp_stage": "--microbatch-group-size-per-virtual-pipeline-stage",
}
_WHEN_FALSE = {
    "add_bias_linear": "--disable-bias-linear",
    "overlap_p2p_comm": "--no-overlap-p2p-communication",
    "scatter_gather_tensors_in_pipeline": "--no-scatter-gather-tensors-in-pipeline",
    "torch_fsdp2_reshard_after_forward": "--torch-fsdp2-no-reshard-after-forward",
}
_COPIED_FROM = {"encoder_num_layers": "num_layers", "encoder_seq_length": "seq_length"}
"""Megatron fills these in for every model, so they are no sign of an encoder."""
_LISTS_IN_ONE_WORD = ("moe_layer_freq", "linear_attention_freq")


def read_log(file: str, draft: Draft, advance: Advance = unwatched) -> None:
    """Fill in a draft from a log of any size. Standard input may have been looked at with `streaming.head_of`."""
    log = scan(file, advance)
    start = log.start
    if not start.arguments:
        raise UnreadableFile("the log has no arguments block; give the log of rank 0, from its beginning")
    if start.in_arguments:
        raise UnreadableFile('the log\'s arguments are cut short: the line "end of arguments" is missing')
    programs = [f"pretrain_{start.architecture.lower()}.py"] if start.architecture else []
    read_launch(Launch(options=_options(start.arguments), programs=programs, from_log=True), draft)
    if log.starts > 1:
        draft.remarks.append(f"The log has {log.starts} starts. This is the last that trained, or else the last.")
    _check_parameters(start, draft)
    _remark_on_speed(start, draft)


def _options(arguments: Mapping[str, str]) -> dict[str, list[str]]:
    """The options that would give Megatron's variables these values."""
    options: dict[str, list[str]] = {}
    for name, value in arguments.items():
        if name in _WHEN_FALSE:
            if value == "False":
                options[_WHEN_FALSE[name]] = []
        elif value not in ("False", "None", "[]", "", arguments.get(_COPIED_FROM.get(name, ""))):
            options[_SPELT_OTHERWISE.get(name, f"--{name.replace('_', '-')}")] = _words(name, value)
    if options.get("--num-experts") == ["1"]:
        del options["--num-experts"]  # Megatron-DeepSpeed's default, which is a dense model.
    return options


def _words(name: str, value: str) -> list[str]:
    if value == "True":
        return []
    if value.startswith("[") and name not in _LISTS_IN_ONE_WORD:
        return re.findall(r"[^\s,'\[\]]+", value)
    return [value]


def _check_parameters(start: Start, draft: Draft) -> None:
    """The ranks' own counts show whether the arguments were understood."""
    spec = _spec_of(draft)
    if not (spec and spec.model and start.parameters):
        return
    split = spec.parallelism
    is_split_by_flags = (split.tensor, split.pipeline) != (start.tensor or 1, start.pipeline or 1)
    if split.shard > 1 or is_split_by_flags:
        return
    stages = estimate(spec.model.training, spec.split, spec.gpus).whole_stages
    for index, stage in enumerate(stages):
        logged = start.parameters.get(index)
        held = sum(weights.held for weights in stage.weights)
        if logged is not None and abs(held - logged) > _PARAMETER_TOLERANCE * logged:
            draft.warn(
                f"a rank of stage {index} has {logged:,} parameters in the log, and {held:,.0f} by the model's shape; "
                "check the model, or take the sizes from the log with `deltactl profile`"
            )
            return
    draft.remarks.append(
        f"The parameter counts of the log's ranks are within {_PARAMETER_TOLERANCE:.0%} of the shape's."
    )


def _spec_of(draft: Draft) -> JobSpec | None:
    """As much as the count needs. None if that is not valid, which is reported for the field at fault."""
    spec: dict[str, object] = {
        "fabric": "any",
        "gpus": draft.values.get("gpus"),
        "microBatches": draft.values.get("microBatches"),
    }
    for part in ("model", "parallelism"):
        prefix = f"{part}."
        spec[part] = {
            name.removeprefix(prefix): value for name, value in draft.values.items() if name.startswith(prefix)
        }
    try:
        return TrainingJob.model_validate({"apiVersion": API_VERSION, "metadata": {"name": "any"}, "spec": spec}).spec
    except ValidationError:
        return None


def _remark_on_speed(start: Start, draft: Draft) -> None:
    try:
        steps = usual_steps(start)
    except UnreadableFile:
        return  # The job can be written without them.
    if steps:
        seconds = statistics.median(step.seconds for step in steps)
        draft.remarks.append(
            f"In the log, a step takes {seconds:.3f}s. The times here are estimated from the shape: "
            "`deltactl profile JOB.yaml LOG` replaces them with measured ones."
        )
