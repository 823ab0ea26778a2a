"""Options to a valid TrainingJob, or to what is wrong with them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from math import gcd
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from delta_operator.api.base import API_VERSION
from delta_operator.api.field_errors import explain
from delta_operator.api.job import TrainingJob
from delta_operator.api.quoting import quote
from delta_operator.files.documents import MAX_DEPTH, UnreadableFile, decode, parse
from delta_operator.files.manifests import MAX_FILE_MIB, BadInput, file_name, reading
from delta_operator.importers import simai
from delta_operator.importers.draft import FLAGS, Draft, Unknown, flag_of
from delta_operator.importers.formats import importer_of
from delta_operator.importers.huggingface.config import read_config
from delta_operator.importers.megatron.log import is_log, read_log
from delta_operator.importers.runs.streaming import Advance, head_of, open_stored, unwatched
from delta_operator.importers.source import Source
from delta_operator.importers.writing import commented

_FILE_FLAGS = ("--file", "--hf-config", "--megatron-args", "--simai")
_METADATA = {"metadata.name": "--name", "metadata.namespace": "--namespace"}
_VARIABLE = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


def job_text(
    options: Mapping[str, Any], arguments: tuple[str, ...] = (), advance: Advance = unwatched
) -> tuple[str, list[str]]:
    """The YAML for these options, which are keyed by flag, and the warnings that go with it.

    `arguments` are those of the user's script, and `advance` follows the reading of a log.
    """
    given = [flag for flag in _FILE_FLAGS if options.get(flag) is not None]
    if len(given) > 1:
        raise BadInput(f"{' and '.join(given).replace('--file', 'FILE')}: give only one file")
    environment = dict(map(_variable, options.get("--env") or ()))
    draft = Draft(_flags(options), options["--global-batch-size"])
    if given:
        file = options[given[0]]
        where = f"{file_name(file)}: "
        _import(file, given[0], Source("", None, environment, arguments), options, draft, advance)
    elif environment or arguments:
        raise BadInput(f"{'--env' if environment else 'arguments after --'}: no effect without a file")
    else:
        where = ""
        _check_flags(options, profiled=False)
        _starting_point(draft)
    unknown = {field: value for field, value in draft.values.items() if isinstance(value, Unknown)}
    if unknown:
        raise BadInput(*(f"{where}{value.why}; give {_flag_of(field)}" for field, value in unknown.items()))
    return commented(_validated(draft, where), draft), draft.warnings


def _flag_of(field: str) -> str:
    return _METADATA.get(field) or flag_of(field)


def _flags(options: Mapping[str, Any]) -> dict[str, object]:
    flags = {field: options[flag] for field, flag in (FLAGS | _METADATA).items() if options.get(flag) is not None}
    return flags | dict(map(_setting, options["--settings"] or ()))


def _check_flags(options: Mapping[str, Any], profiled: bool) -> None:
    """A SimAI file gives a profile, and all else a model. A flag for the other one would be lost."""
    flags = _flags(options)
    for field in flags:
        if field.startswith("model." if profiled else "profile."):
            raise BadInput(f"{flag_of(field)}: has no effect {'with' if profiled else 'without'} --simai")
    if options["--global-batch-size"] and (profiled or "microBatches" in flags):
        raise BadInput(f"--global-batch-size: has no effect with {'--simai' if profiled else '--micro-batches'}")


def _variable(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (equals and _VARIABLE.fullmatch(name)):
        raise BadInput(f"--env {quote(text)}: must be a variable's name and its value, such as NODES=4")
    return name, value


def _setting(text: str) -> tuple[str, object]:
    field, _, value = text.partition("=")
    try:
        documents = parse(value.encode(errors="replace"))
    except UnreadableFile as error:
        raise BadInput(f"--set {quote(text)}: {error}") from None
    if len(documents) != 1 or isinstance(documents[0], dict) or not field or field.count(".") > MAX_DEPTH:
        raise BadInput(f"--set {quote(text)}: must be one field and its value, such as model.gpu=B200")
    return field.removeprefix("spec."), documents[0]


def _import(
    file: str, flag: str, surroundings: Source, options: Mapping[str, Any], draft: Draft, advance: Advance
) -> None:
    if flag != "--file":
        _check_flags(options, profiled=flag == "--simai")
    with reading(file):
        can_be_reread = file == "-" or Path(file).is_file() or Path(file).is_fifo()
        if flag in ("--file", "--megatron-args") and can_be_reread and is_log(head_of(file)):
            _check_flags(options, profiled=False)
            _warn_of_unused(surroundings, draft)
            read_log(file, draft, advance)
            return
        text = decode(_content(file)).replace("\r\n", "\n").replace("\r", "\n")
        if not can_be_reread and is_log(text):
            raise UnreadableFile("a training log must be a plain file, a pipe, or - for standard input")
        source = replace(surroundings, text=text, path=None if file == "-" else Path(file))
        importer = importer_of(source, flag)
        _check_flags(options, profiled=importer is simai.read)
        if importer in (simai.read, read_config):
            _warn_of_unused(source, draft)
        importer(source, draft)


def _content(file: str) -> bytes:
    """As `content_of`, but a pipe is whole even after its head has been looked at."""
    limit = MAX_FILE_MIB * 2**20
    with open_stored(file) as stream:
        content = stream.read(limit + 1)
    if len(content) > limit:
        raise UnreadableFile(f"larger than the limit of {MAX_FILE_MIB} MiB")
    return content


def _warn_of_unused(source: Source, draft: Draft) -> None:
    if source.environment or source.arguments:
        draft.warn("--env and the arguments after -- have no effect on a file of this format.")


def _starting_point(draft: Draft) -> None:
    """Two pipelines of a well-known model, bent to fit whichever flags are given."""
    draft.remarks.append("A starting point: replace what is assumed with your job's figures.")
    expert, context = (draft.count(f"parallelism.{each}", 1) or 1 for each in ("expert", "context"))
    if not all(f"model.{each}" in draft.values for each in ("layers", "hiddenSize", "attentionHeads")):
        draft.assume(
            "model.preset", "deepseek-671b" if expert > 8 else "mixtral-8x22b" if expert > 1 else "llama-3.1-70b"
        )
    draft.assume("model.sequenceLength", 4096)
    # With no --gpus this is 0, which every size divides.
    spare = draft.count("gpus") // (expert * context)
    draft.assume("parallelism.tensor", gcd(8, spare // (draft.count("parallelism.pipeline") or 1)))
    tensor = draft.count("parallelism.tensor") or 1
    draft.assume("parallelism.pipeline", gcd(4, spare // tensor))
    stages = draft.count("parallelism.pipeline") or 1
    draft.assume("gpus", 2 * tensor * context * expert * stages)
    draft.divide_batch()
    draft.assume("microBatches", 8 * stages)


def _validated(draft: Draft, where: str) -> TrainingJob:
    metadata = {
        "name": draft.values.get("metadata.name", "my-job"),
        "namespace": draft.values.get("metadata.namespace"),
    }
    spec: dict[str, Any] = {}
    for field, value in draft.values.items():
        if field in _METADATA:
            continue
        *parents, name = field.split(".")
        node = spec
        for depth, parent in enumerate(parents, 1):
            if (above := ".".join(parents[:depth])) in draft.values:
                raise BadInput(f"--set: {quote(above)} cannot have both a value and the field {quote(name)}")
            node = node.setdefault(parent, {})
        node[name] = value
    if isinstance(profile := spec.get("profile"), dict):
        profile["stages"] = [profile.get("stages")]
    try:
        return TrainingJob.model_validate(
            {"apiVersion": API_VERSION, "metadata": metadata, "spec": spec}, by_name=False
        )
    except ValidationError as error:
        lines = []
        for problem in explain(error, TrainingJob):
            field = ".".join(step for step in problem.path[1:] if isinstance(step, str))
            if problem.path[:1] == ("metadata",):
                lines.append(f"--{field}: {problem.message}")
            else:
                lines.append(f"{where}{problem}" + (f"; see {FLAGS[field]}" if field in FLAGS else ""))
        raise BadInput(*lines) from None
