"""DeepSpeed's settings: the JSON that a script names, and the options that repeat a part of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from delta_operator.api.base import part_at
from delta_operator.api.quoting import quote, shorten
from delta_operator.files.documents import UnreadableFile, parse
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.megatron.launch import Launch
from delta_operator.importers.shell.words import UNDECIDED, UNKNOWN, is_known

_OPTION = "--deepspeed-config"
_STAGE = "zero_optimization.stage"
_TELLTALES = {"zero_optimization", "train_batch_size", "train_micro_batch_size_per_gpu"}
_KNOWN = _TELLTALES | {
    *("gradient_accumulation_steps", "fp16", "bf16", "bfloat16", "communication_data_type", "data_types", "amp"),
    *("optimizer", "scheduler", "gradient_clipping", "prescale_gradients", "gradient_predivide_factor"),
    *("activation_checkpointing", "zero_allow_untested_optimizer", "zero_force_ds_cpu_optimizer", "sparse_gradients"),
    *("steps_per_print", "wall_clock_breakdown", "memory_breakdown", "dump_state", "flops_profiler", "comms_logger"),
    *("tensorboard", "wandb", "csv_monitor", "comet", "checkpoint", "nebula", "aio", "timers"),
}
_SENDS_LESS = "The real job sends less than is counted."
_OFFLOADS = "Offloading is in neither the times nor the memory."
_LEFT_OUT = {
    "zero_optimization.zero_hpz_partition_size": _SENDS_LESS,
    "zero_optimization.zero_quantized_weights": _SENDS_LESS,
    "zero_optimization.zero_quantized_gradients": _SENDS_LESS,
    "zero_optimization.mics_hierarchical_params_gather": _SENDS_LESS,
    "zero_optimization.cpu_offload": _OFFLOADS,
    "zero_optimization.offload_optimizer.device": _OFFLOADS,
    "zero_optimization.offload_param.device": _OFFLOADS,
    "activation_checkpointing.cpu_checkpointing": _OFFLOADS,
}


def is_deepspeed_config(document: object) -> bool:
    """Whether a parsed file is DeepSpeed's JSON. GPT-NeoX's files hold the same keys, beside a model's shape."""
    if not isinstance(document, Mapping):
        return False
    keys = {str(key).replace("-", "_") for key in document}
    if keys & {"num_layers", "hidden_size", "num_hidden_layers"}:
        return False
    return bool(keys & _TELLTALES) or ("gradient_accumulation_steps" in keys and keys <= _KNOWN)


@dataclass(frozen=True)
class Engine:
    """What DeepSpeed is told. A value such as "auto" or a template's placeholder counts as left to the options."""

    name: str
    config: Mapping[str, Any]
    """Empty if the file could not be read."""
    zero_stage: int | Unknown | None

    @property
    def is_half_precision(self) -> bool:
        """Whether the JSON turns on either 16-bit format."""
        return any(self.setting(f"{name}.enabled") is True for name in ("fp16", "bf16", "bfloat16"))

    def setting(self, path: str) -> Any:
        """The value at a dotted path, or None."""
        return _at(self.config, path)

    def count(self, path: str) -> int | None:
        """A setting that is a whole number above 0."""
        value = self.setting(path)
        return value if type(value) is int and value > 0 else None

    def settle(self, given: int | Unknown | None, option: str, key: str, draft: Draft) -> int | Unknown | None:
        """A number that both an option and the JSON may give. The option wins, with a warning if they differ."""
        own = self.count(key)
        if not isinstance(given, int):
            return own or given
        if own and own != given:
            draft.warn(f"{option} is {given}, and {key} in {self.name} is {own}. The option is taken.")
        return given


def engine_of(launch: Launch, draft: Draft) -> Engine | None:
    """DeepSpeed's settings, if the job runs under it. Warns of all in the JSON that is not used."""
    # Every log of Megatron-DeepSpeed has a zero_stage, with or without DeepSpeed.
    signs = {"--deepspeed"} if launch.from_log else {"--deepspeed", _OPTION, "--zero-stage"}
    if signs.isdisjoint(launch.options):
        return None
    path = next(iter(launch.options.get(_OPTION, [])), "")
    name = shorten(path.replace(UNKNOWN, "$...").replace(UNDECIDED, "$...")) or "DeepSpeed's JSON"
    config: Mapping[str, Any] = {}
    if _OPTION in launch.options:
        try:
            config = _read(launch, path, draft)
        except UnreadableFile as error:
            draft.warn(f"--deepspeed_config {name} was not read: {error}. Check the ZeRO stage and the batch sizes.")
    _warn_of_the_rest(config, name, draft)
    return Engine(name, config, _zero_stage(launch, config, name, draft))


def _read(launch: Launch, path: str, draft: Draft) -> Mapping[str, Any]:
    text = launch.file(path)
    # Scripts run from the top of their repository, or find their own folder with a command.
    file_name = PurePosixPath(path).name
    if text is None and is_known(file_name):
        text = launch.file(file_name)
        if text is not None:
            draft.warn(f"--deepspeed_config is assumed to be the {shorten(file_name)} beside the script.")
    if text is None:
        raise UnreadableFile("the script does not write it with a here-document, and its folder does not hold it")
    documents = parse(text.replace(UNKNOWN, "unknown").replace(UNDECIDED, "unknown").encode(errors="replace"))
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise UnreadableFile("it is not one JSON object")
    return documents[0]


def _zero_stage(launch: Launch, config: Mapping[str, Any], name: str, draft: Draft) -> int | Unknown | None:
    """The JSON decides. --zero-stage only tells Megatron what it says."""
    option = "--zero-stage"
    given = launch.text(option)
    if launch.from_log and given == "1.0":  # The parser's default: a stage that was given prints as a whole number.
        given = None
    written = _at(config, _STAGE)
    if isinstance(config.get("zero_optimization"), bool):  # The oldest form.
        written = int(config["zero_optimization"])
    if config and written is None:
        written = 0
    if type(written) is int:
        if not 0 <= written <= 3:
            return Unknown(f"{_STAGE} in {name} must be 0, 1, 2 or 3 (got {quote(written)})")
        if isinstance(given, str) and given != str(written):
            draft.warn(
                f"{option} is {shorten(given)}, and the stage in {name} is {written}. DeepSpeed takes the latter."
            )
        return written
    if isinstance(given, str):
        wrong = Unknown(f"{option} must be 0, 1, 2 or 3 (got {quote(given)})")
        return int(given) if given in ("0", "1", "2", "3") else wrong
    if given is None and written is not None:
        return Unknown(f"{_STAGE} in {name} is not a number")
    return given


def _warn_of_the_rest(config: Mapping[str, Any], name: str, draft: Draft) -> None:
    for path, why in _LEFT_OUT.items():
        value = _at(config, path)
        if value is True or value not in (None, False, 1, "none", "auto"):
            draft.warn(f"Left out: {path} in {name}. {why}")
    optimizer = _at(config, "optimizer.type")
    if isinstance(optimizer, str) and optimizer.lower().startswith(("onebit", "zeroone")):
        draft.warn(f"Left out: the optimizer {quote(optimizer)} in {name}. {_SENDS_LESS}")
    others = []
    for key, value in config.items():
        if key not in _KNOWN and _at(value, "enabled") is not False:
            others.append(str(key))
    if others:
        draft.warn(f"Left out of {name}: {shorten(', '.join(others))}. Check that none changes the job.")


def _at(value: Any, path: str) -> Any:
    return part_at(value, *path.split("."))
