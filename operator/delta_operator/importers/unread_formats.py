"""Well-known formats that are not read, so that each can be refused by its name."""

import re

from delta_operator.files.documents import UnreadableFile

_FLAGS = (
    "--gpus, --tensor, --pipeline, --global-batch-size, --micro-batch-size, --sequence-length, --layers, "
    "--hidden-size, --attention-heads and --vocabulary-size"
)
_BY_FLAGS = f"run `deltactl init` without it, and give {_FLAGS}"
_BY_CONFIG = "give the model's config.json with --hf-config, and --gpus, --shard and --global-batch-size"


def _key(names: str) -> str:
    """A key of YAML or JSON, with underscores or hyphens."""
    return rf"""(?:^|[{{,])[ \t]*["']?(?:{names.replace("_", "[-_]")})["']?[ \t]*:"""


def _both(one: str, other: str) -> str:
    return rf"\A(?=[\s\S]*{one})[\s\S]*{other}"


def _imports(modules: str) -> str:
    return rf"^[ \t]*(?:from|import) +(?:{modules})\b"


_FORMATS = (
    ("a Megatron-Bridge recipe", _imports(r"megatron\.bridge") + r"|_target_: *megatron\.bridge", _BY_FLAGS),
    ("a NeMo 2 Python recipe", _imports(r"nemo|nemo_run"), _BY_FLAGS),
    ("a NeMo AutoModel recipe", r"_target_: *nemo_automodel|" + _key("step_scheduler"), _BY_CONFIG),
    ("a NeMo 2 configuration", r"_target_: *nemo\.(lightning|collections\.llm)", _BY_FLAGS),
    ("a torchtitan Python configuration", _imports("torchtitan"), _BY_FLAGS),
    ("a torchtune recipe", r"_component_: *torchtune", _BY_CONFIG),
    ("a GPT-NeoX configuration", _key("pipe_parallel_size|gpt_j_residual|no_weight_tying|pos_emb"), _BY_FLAGS),
    ("a GPT-NeoX configuration", _both(_key("num_layers"), _key("train_micro_batch_size_per_gpu")), _BY_FLAGS),
    ("a nanotron configuration", _key("pp_engine|batch_accumulation_per_replica"), _BY_FLAGS),
    ("a MaxText configuration", _key("base_emb_dim|ici_fsdp_parallelism|base_num_decoder_layers"), _BY_FLAGS),
    ("a LLaMA-Factory recipe", _key("finetuning_type|cutoff_len"), _BY_CONFIG),
    ("an Axolotl recipe", _key("base_model"), _BY_CONFIG),
    ("an Accelerate configuration", _key("compute_environment|distributed_type"), _BY_CONFIG),
    ("an LLM Foundry or OLMo configuration", _key("global_train_batch_size|device_train_microbatch_size"), _BY_FLAGS),
    ("a verl configuration", _key("actor_rollout_ref"), _BY_CONFIG),
    ("a transformers Trainer recipe", _key("model_name_or_path|per_device_train_batch_size"), _BY_CONFIG),
    ("a file for Megatron's --yaml-cfg", r"^(language_model|model_parallel):", _BY_FLAGS),
    ("a Megatron-Bridge recipe", _both("^model:", "^(train|ddp|rng|dist):"), _BY_FLAGS),
    ("a Megatron-Bridge recipe", _both(_key("tensor_model_parallel_size"), "^(scheduler|logger):"), _BY_FLAGS),
    ("a Python program", _imports(r"torch|transformers|os|sys|argparse|megatron|deepspeed"), _BY_FLAGS),
)
_BY_RECIPE = "give its recipe instead, with the script's overrides after --"
_LAUNCHERS = (
    ("Megatron-Bridge", r"(?i:megatron[-._]bridge)", _BY_FLAGS),
    ("GPT-NeoX", r"\bdeepy\.py|gpt-neox", _BY_FLAGS),
    ("torchtitan", r"torchtitan|--job\.config.file", _BY_RECIPE),
    ("NeMo", r"megatron_gpt_pretraining\.py|launcher_scripts|trainer\.num_nodes=", _BY_RECIPE),
    ("NeMo 2", r"\bnemo llm ", _BY_FLAGS),
    ("MaxText", r"\bMaxText\b", _BY_FLAGS),
    ("LLaMA-Factory", r"\bllamafactory", _BY_CONFIG),
    ("Axolotl", r"\baxolotl\b", _BY_CONFIG),
    ("a transformers Trainer", r"--model.name.or.path|\baccelerate launch", _BY_CONFIG),
)
_HEAD = 2**16


def refuse_known_format(text: str) -> None:
    """Raises UnreadableFile, with what to do instead, for a file of such a format."""
    for name, sign, advice in _FORMATS:
        if re.search(sign, text[:_HEAD], re.MULTILINE):
            raise UnreadableFile(f"this is {name}, which is not read; {advice}")


def refuse_known_launcher(script: str) -> None:
    """Likewise for a script that has no Megatron arguments, since it starts another framework."""
    for name, sign, advice in _LAUNCHERS:
        if re.search(sign, script):
            raise UnreadableFile(f"found no Megatron arguments: this script starts {name}; {advice}")
