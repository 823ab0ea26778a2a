"""A profile from a SimAI workload file, which is one pipeline stage's rows, repeated for each micro-batch."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.source import Source

_COLUMNS = 12
_NUMBER = re.compile(r"[0-9]{1,18}(\.[0-9]*)?")
_TENSOR = "model_parallel_NPU_group"
_SIZES = {
    _TENSOR: "parallelism.tensor",
    "pp": "parallelism.pipeline",
    "ep": "parallelism.expert",
    "all_gpus": "gpus",
    "ga": "microBatches",
}
_SYNC = re.compile(r"grad_(gather|param_comm|param_compute|norm)|moe_grad_norm\d")
_OUTSIDE_PASSES = re.compile(rf"{_SYNC.pattern}|norm|layernorm|embedding_(grads|norm)|(cross_entropy|optimizer)\d")
_SYNC_COLLECTIVES = ("ALLREDUCE", "ALLGATHER", "REDUCESCATTER", "NONE")


class _Work(NamedTuple):
    nanoseconds: int
    collective: str
    size_bytes: int


class _Row(NamedTuple):
    name: str
    works: tuple[_Work, ...]
    """Of the forward, input-gradient and weight-gradient passes."""


def is_workload(text: str) -> bool:
    """Whether a text opens with SimAI's header."""
    return _TENSOR in text.lstrip().partition("\n")[0]


def read(source: Source, draft: Draft) -> None:
    """Fill in a draft from a workload file's text."""
    text = source.text
    header, rows = _table(text)
    draft.remarks.append(
        "From a SimAI workload file. Its times are for arithmetic alone, without tensor and expert collectives."
    )
    for key, field in _SIZES.items():
        draft.put(field, header.get(key), key)
        if field.startswith("parallelism.") and draft.values.get(field, 1) != header.get(key, 1):
            draft.remarks.append(f"{field} is not the file's, and the stage's times and sizes are not scaled to it.")
    draft.put("gpus", Unknown("the header has no all_gpus"))
    draft.assume("parallelism.pipeline", 1)

    passes = [row for row in rows if not _OUTSIDE_PASSES.fullmatch(row.name)]
    repeats = header.get("ga") or sum(row.name == "embedding_layer" for row in passes) or 1
    draft.put("microBatches", repeats, "as many as the file has rows for; change it with --micro-batches")
    # The first micro-batch is not typical.
    last = passes[-(len(passes) // repeats) :]
    if not passes or [row.name for row in passes] != [row.name for row in last] * repeats:
        raise UnreadableFile(
            f"its {len(passes)} rows of layers are not {repeats} micro-batches (ga) of the same layers"
        )
    placeholders = Unknown("the file's times are placeholders")
    forward = _time(row.works[0] for row in last)
    backward = _time(each for row in last for each in row.works[1:])
    draft.put("profile.stages.forward", forward or placeholders, "the last micro-batch's rows")
    draft.put("profile.stages.backward", backward or placeholders, "their input and weight gradients")
    _activations(header, last, draft)
    _routing(last, draft)
    _sync([work for row in rows if _SYNC.fullmatch(row.name) for work in row.works], draft)


def _activations(header: dict[str, int], rows: list[_Row], draft: Draft) -> None:
    field = "profile.activationSize"
    draft.put(field, header.get("pp_comm") or None, "pp_comm")
    # Without sequence parallelism, a stage sends the same tensor that its layers all-reduce.
    reduced = (row.works[0] for row in rows if row.name == "mlp_layer" and row.works[0].collective == "ALLREDUCE")
    draft.put(field, next((work.size_bytes or None for work in reduced), None), "what a layer all-reduces")
    alone = draft.count("parallelism.pipeline") == 1
    draft.put(field, 0 if alone else Unknown("the header has no pp_comm"), "a single stage sends nothing")


def _routing(rows: list[_Row], draft: Draft) -> None:
    """What the experts exchange, which takes time on circuits if their group spans blocks."""
    passes = {
        "Forward": [row.works[0] for row in rows],
        "Backward": [work for row in rows for work in row.works[1:]],
    }
    collectives = []
    for name, works in passes.items():
        if size := sum(work.size_bytes for work in works if work.collective == "ALLTOALL_EP"):
            collectives.append({"group": "Expert", "kind": "AllToAll", "pass": name, "size": size})
    if collectives and draft.count("parallelism.expert") > 1:
        draft.put("profile.stages.collectives", collectives, "the rows' ALLTOALL_EP")


def _sync(works: list[_Work], draft: Draft) -> None:
    sizes = dict.fromkeys(_SYNC_COLLECTIVES, 0)
    for work in works:
        collective = work.collective.removesuffix("_DP_EP")
        if collective not in sizes:
            raise UnreadableFile(f"cannot count a gradient sync by {quote(work.collective)}")
        sizes[collective] += work.size_bytes
    gradients = "profile.stages.gradientSize"
    if not works:
        draft.put(gradients, Unknown("the file has no grad_param_comm or grad_norm row"))
    elif sizes["REDUCESCATTER"] or sizes["ALLGATHER"]:
        # An all-reduce moves as much as two reduce-scatters.
        draft.put(gradients, sizes["REDUCESCATTER"] + 2 * sizes["ALLREDUCE"], "what the gradient rows reduce-scatter")
        draft.put("profile.stages.parameterSize", sizes["ALLGATHER"], "what they gather")
    else:
        draft.put(gradients, sizes["ALLREDUCE"], "what the gradient rows all-reduce")
    draft.remarks.append(
        "The sync's sizes are a GPU's whole buffers. They are too large for a replica that holds several data-parallel "
        "copies of a stage, since Megatron's ring takes only one copy to the next replica."
    )
    draft.put("profile.stages.optimizer", _time(works), "the time of those rows")


def _time(works: Iterable[_Work]) -> str | None:
    """The sum as a duration, if there is any. A time of 1 is a placeholder."""
    nanoseconds = sum(work.nanoseconds for work in works if work.nanoseconds > 1)
    return f"{nanoseconds / 1e6:.6f}".rstrip("0").rstrip(".") + "ms" if nanoseconds else None


def _table(text: str) -> tuple[dict[str, int], list[_Row]]:
    lines = ((number, line.split()) for number, line in enumerate(text.split("\n"), 1) if line.strip())
    number, words = next(lines, (1, []))
    words = " ".join(words).replace(":", " ").split()
    if _TENSOR not in words:
        raise UnreadableFile(f'not a SimAI workload file: its first line lacks "{_TENSOR}:"', number)
    header = {
        key: _number(value, key, number)
        for key, value in zip(words, [*words[1:], ""])
        if key in _SIZES or key == "pp_comm"
    }
    number, words = next(lines, (number + 1, []))
    expected = _number(" ".join(words), "the count of rows", number)
    rows = [_row(*line) for line in lines]
    if len(rows) != expected:
        raise UnreadableFile(f"announces {expected} rows, and the file has {len(rows)}", number)
    return header, rows


def _row(line: int, words: list[str]) -> _Row:
    if len(words) != _COLUMNS:
        raise UnreadableFile(f"a row has {_COLUMNS} columns between tabs or spaces, and this has {len(words)}", line)
    works = (
        _Work(_number(time, "a time", line), collective, _number(size, "a size", line))
        for time, collective, size in (words[2:5], words[5:8], words[8:11])
    )
    return _Row(words[0], tuple(works))


def _number(word: str, what: str, line: int) -> int:
    if not _NUMBER.fullmatch(word):
        raise UnreadableFile(f"{what} must be a number in plain digits (got {quote(word)})", line)
    return round(float(word))
