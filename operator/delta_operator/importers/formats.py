"""Which importer reads a file, by its content."""

import re
from collections.abc import Callable
from typing import Any

from delta_operator.files.documents import UnreadableFile, parse
from delta_operator.importers import huggingface, megatron, nemo, options_yaml, simai, torchtitan
from delta_operator.importers.deepspeed import is_deepspeed_config
from delta_operator.importers.draft import Draft
from delta_operator.importers.source import Source
from delta_operator.importers.unread_formats import refusal_of

Importer = Callable[[Source, Draft], None]

_WHAT_IS_READ = (
    "a Megatron launch script, argument list, YAML of options or training log; a Job, JobSet, PyTorchJob or TrainJob; "
    "a NeMo YAML or torchtitan TOML recipe; a Hugging Face config.json; or a SimAI workload file"
)
_TOML_TABLE = re.compile(r"^\[[a-z][-\w.]*\]$", re.MULTILINE)
_SHELL = re.compile(r"\A#!.*sh\b|^#SBATCH ", re.MULTILINE)
_KEY_OR_BRACE = re.compile(r"""\{[ \t]*(["'#\u201c]|$)|["']?[-\w.]+["']?[ \t\xa0]*:(\s|$)|---|```(ya?ml|json)""")
_COMMANDS = re.compile(
    r"(?<!\S)[-\u2010-\u2015]{1,2}[a-z]+[-_][a-z]|\"--[a-z]|^\s*(source|\.|export) |^\w+=", re.MULTILINE
)


def importer_of(source: Source, flag: str) -> Importer:
    """The importer that the file's flag names, or else the one for its content. Logs have been told apart already.

    Megatron's arguments come in many forms, so --megatron-args only says what to take a file for in doubt."""
    text = source.text
    if flag == "--hf-config":
        return huggingface.read
    if flag == "--simai" or simai.is_workload(text):
        return simai.read
    if not text.strip():
        raise UnreadableFile("the file is empty")
    if _SHELL.search(text) and not _is_yaml_or_json(text):
        return megatron.read
    if torchtitan.is_recipe(text):
        return torchtitan.read
    if _is_yaml_or_json(text) and options_yaml.has_section(text):
        return options_yaml.read
    if _is_yaml_or_json(text):
        importer = _importer_of_documents(text, flag)
    elif refusal := refusal_of(text):
        importer = _script_despite(refusal, text)
    else:
        is_script = flag == "--megatron-args" or (_COMMANDS.search(text) and not _TOML_TABLE.search(text))
        importer = megatron.read if is_script else None
    if importer is None:
        raise UnreadableFile(f"its format is not recognised; give {_WHAT_IS_READ}")
    return importer


def _is_yaml_or_json(text: str) -> bool:
    """By the first line that is no comment, so that a broken file gets the parser's own message."""
    first = re.search(r"^[ \t]*([^#\s].*)", text, re.MULTILINE)
    return bool(first and _KEY_OR_BRACE.match(first[1])) and not text.startswith("#!")


def _script_despite(refusal: str, text: str) -> Importer:
    """A script may write another tool's file on its way to starting Megatron."""
    if re.search(r"^[^#\n\"']*(?<!\S)--num-layers\b", text, re.MULTILINE):
        return megatron.read
    raise UnreadableFile(refusal)


def _importer_of_documents(text: str, flag: str) -> Importer | None:
    try:
        documents = parse(text.encode())
    except UnreadableFile as error:
        raise UnreadableFile(refusal) if (refusal := refusal_of(text)) else error from None
    first: dict[str, Any] = documents[0] if documents and isinstance(documents[0], dict) else {}
    if "model_type" in first and text.lstrip().startswith("{"):
        return huggingface.read
    importer = options_yaml.read if options_yaml.is_options(first) else nemo.read if nemo.is_recipe(first) else None
    # GPT-NeoX has many of Megatron's names, and NeMo's successors many of NeMo's.
    is_certain = "MODEL_ARGS" in first or (importer is nemo.read and "encoder_seq_length" in text)
    if not is_certain and (refusal := refusal_of(text)):
        raise UnreadableFile(refusal)
    if importer and len(documents) > 1:
        raise UnreadableFile(f"holds {len(documents)} YAML documents, and a recipe is one")
    if importer:
        return importer
    if is_deepspeed_config(first):
        raise UnreadableFile(
            "this is a DeepSpeed JSON, which has no model; give the script that names it with --deepspeed_config"
        )
    if not first.keys().isdisjoint(("architectures", "text_config", "num_hidden_layers")) and text.lstrip()[0] == "{":
        return huggingface.read
    return megatron.read if flag == "--megatron-args" else None
