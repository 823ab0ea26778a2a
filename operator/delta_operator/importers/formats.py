"""Which importer reads a file, by its content."""

import re
from collections.abc import Callable
from typing import Any

from delta_operator.files.documents import UnreadableFile, parse
from delta_operator.importers import simai
from delta_operator.importers.draft import Draft
from delta_operator.importers.huggingface.config import read_config
from delta_operator.importers.megatron import options_yaml
from delta_operator.importers.megatron.arguments import read_script
from delta_operator.importers.megatron.deepspeed import is_deepspeed_config
from delta_operator.importers.megatron.launch import NoLaunch
from delta_operator.importers.recipes import nemo, torchtitan
from delta_operator.importers.source import Source
from delta_operator.importers.unread_formats import refuse_known_format, refuse_known_launcher
from delta_operator.importers.workloads.manifest import is_workload, read_workload

Importer = Callable[[Source, Draft], None]

_WHAT_IS_READ = (
    "a Megatron launch script, argument list, YAML of options or training log; a Job, JobSet, PyTorchJob, MPIJob or "
    "TrainJob; a NeMo YAML or torchtitan TOML recipe; a Hugging Face config.json; or a SimAI workload file"
)
_TOML_TABLE = re.compile(r"^\[[a-z][-\w.]*\]$", re.MULTILINE)
_SCRIPT_SUFFIXES = (".sh", ".bash", ".sbatch", ".slurm")
_SHELL = re.compile(r"\A#!.*sh\b|^#SBATCH ", re.MULTILINE)
_DATA = re.compile(
    r"""\{[ \t]*(["'#\u201c]|//|$)|(- )?["']?[-\w.]+["']?[ \t\xa0]*:(\s|$)|---|//|%YAML|```(ya?ml|json)"""
)
_TEMPLATE_ACTION = re.compile(r"\{\{[-( \t]*(\$?\.(Values|Release|Chart)\b|include \")|^\{[{%]", re.MULTILINE)
_NO_BREAK_SPACE = re.compile(r"^[ \t]*[-\w.]+:\xa0", re.MULTILINE)
_BARE_OPTION = re.compile(r"^[^#\n\"']*(?<!\S)--num-layers\b", re.MULTILINE)
_HUGGING_FACE_KEYS = {"model_type", "architectures", "text_config", "num_hidden_layers"}
_COMMANDS = re.compile(
    r"(?<!\S)[-\u2010-\u2015]{1,2}[a-z]+[-_][a-z]|\"--[a-z]|^[ \t]*(source|\.|export) |^\w+=", re.MULTILINE
)


def importer_of(source: Source, flag: str) -> Importer:
    """The importer that the file's flag names, or else the one for its content. Logs have been told apart already.

    Megatron's arguments come in many forms, so --megatron-args only says what to take a file for in doubt."""
    text = source.text
    if flag == "--hf-config":
        return read_config
    if flag == "--simai" or simai.is_workload(text):
        return simai.read
    if not text.strip():
        raise UnreadableFile("the file is empty")
    if _is_helm_template(text):
        raise UnreadableFile("this is a Helm or Jinja template; render it first: helm template CHART | deltactl init -")
    importer = _importer_of_data(text) if _is_yaml_or_json(text) else _importer_of_text(text)
    is_said_to_be_a_script = flag == "--megatron-args" or (source.path and source.path.suffix in _SCRIPT_SUFFIXES)
    if importer is None and not is_said_to_be_a_script:
        raise UnreadableFile(f"its format is not recognised; give {_WHAT_IS_READ}")
    return importer or _read_launch_script


def _is_helm_template(text: str) -> bool:
    """A script may write a manifest, and a rendered one may have braces within a command."""
    is_manifest = re.search(r"^apiVersion:", text, re.MULTILINE) and not _SHELL.match(text)
    return bool(is_manifest and _TEMPLATE_ACTION.search(text))


def _is_yaml_or_json(text: str) -> bool:
    """By the first line that is no comment, so that a broken file gets the parser's own message."""
    first = re.search(r"^[ \t]*([^#\s].*)", text, re.MULTILINE)
    return bool(first and _DATA.match(first[1])) and not text.startswith("#!")


def _importer_of_text(text: str) -> Importer | None:
    if _SHELL.search(text):
        return _read_launch_script
    if torchtitan.is_recipe(text):
        return torchtitan.read
    # A script may hold a few lines of Python, or write another tool's file, on its way to starting Megatron.
    if not _BARE_OPTION.search(text):
        refuse_known_format(text)
    return _read_launch_script if _COMMANDS.search(text) and not _TOML_TABLE.search(text) else None


def _read_launch_script(source: Source, draft: Draft) -> None:
    try:
        read_script(source, draft)
    except NoLaunch:
        refuse_known_launcher(source.text)
        raise


def _importer_of_data(text: str) -> Importer | None:
    if slip := _NO_BREAK_SPACE.search(text):
        raise UnreadableFile(
            "replace the no-break space (U+00A0) with a plain one", text.count("\n", 0, slip.end()) + 1
        )
    if options_yaml.has_section(text):
        return options_yaml.read
    try:
        documents = parse(text.encode())
    except UnreadableFile:
        if _holds_a_command(text):
            return _read_launch_script
        refuse_known_format(text)
        raise
    if is_workload(documents):
        return read_workload
    first: dict[str, Any] = documents[0] if documents and isinstance(documents[0], dict) else {}
    if text.lstrip().startswith("{") and not _HUGGING_FACE_KEYS.isdisjoint(first):
        return read_config
    if "kind" in first and "apiVersion" in first:
        raise UnreadableFile("this is already a file for `deltactl plan` and `kubectl apply`")
    importer = _importer_of_recipe(first, text)
    if importer and len(documents) > 1:
        raise UnreadableFile(f"holds {len(documents)} YAML documents, and a recipe is one")
    return importer or (_read_launch_script if _holds_a_command(text) else None)


def _holds_a_command(text: str) -> bool:
    """Whether Megatron's arguments are in a piece of YAML that is no whole manifest, such as a container's `args`."""
    return bool(re.search(r"--num-layers[ =\n]", text)) and not re.search(r"\bkind\"?:", text)


def _importer_of_recipe(document: dict[str, Any], text: str) -> Importer | None:
    """NeMo's successors have many of its names, and GPT-NeoX many of Megatron's and of DeepSpeed's."""
    if not (nemo.is_recipe(document) and "encoder_seq_length" in text):
        refuse_known_format(text)
    if nemo.is_recipe(document):
        return nemo.read
    if options_yaml.is_options(document):
        return options_yaml.read
    if is_deepspeed_config(document):
        raise UnreadableFile(
            "this is a DeepSpeed JSON, which has no model; give the script that names it with --deepspeed_config"
        )
    return None
