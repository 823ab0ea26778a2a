"""Which of Megatron's layers are dense, and how they are dealt to stages and interleaved chunks."""

import re

from delta_operator.api.model import MAX_STAGES
from delta_operator.api.quoting import quote
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.expert_layers import layers_of, put_expert_layers
from delta_operator.importers.megatron.launch import Launch
from delta_operator.importers.megatron.values import name_given, put_number
from delta_operator.importers.shell.words import is_known

_MAX_PATTERN = 8192
_STAGES = "model.layersPerStage"
_CHUNKS = "parallelism.virtualPipeline"
_FREQUENCY = "--moe-layer-freq"
_LAYOUT = "--pipeline-model-parallel-layout"
_ENDS = (
    ("--decoder-first-pipeline-num-layers", "--num-layers-in-first-pipeline-stage"),
    ("--decoder-last-pipeline-num-layers", "--num-layers-in-last-pipeline-stage"),
)
_ENDS_AS_LAYERS = ("--account-for-embedding-in-pipeline-split", "--account-for-loss-in-pipeline-split")


def expert_layers(launch: Launch, draft: Draft) -> None:
    """A number N gives experts to layers 0, N, 2N and so on. A list such as ([0]*3+[1]*58) has a 1 for each."""
    pattern = launch.text(_FREQUENCY)
    if not isinstance(pattern, str):
        draft.put("model.denseLayers", pattern)
    elif "[" in pattern:
        whole = "".join(filter(is_known, launch.options[_FREQUENCY]))  # A list may have spaces after its commas.
        put_expert_layers(draft, _listed(whole, launch.number("--num-layers")), _FREQUENCY)
    elif isinstance(interval := launch.number(_FREQUENCY), int):
        put_expert_layers(draft, [index % interval == 0 for index in layers_of(draft)], _FREQUENCY)
    else:
        draft.put("model.expertLayerInterval", interval)


def _listed(pattern: str, layers: int | Unknown | None) -> list[bool]:
    bare = re.sub(r"[\s,'\"]", "", pattern).replace("[", "(").replace("]", ")")
    entries = _repeated(bare).replace("+", "")
    if not re.fullmatch(r"[01]+", entries):
        raise UnreadableFile(f"cannot read {_FREQUENCY} {quote(pattern)}: expected a list such as [0]*3+[1]*58")
    if isinstance(layers, int) and len(entries) != layers:
        raise UnreadableFile(f"{_FREQUENCY} lists {len(entries)} layers, and --num-layers is {layers}")
    return [entry == "1" for entry in entries]


def split_layers(launch: Launch, draft: Draft) -> None:
    """Set the layers of each stage and the interleaving, from whichever options give them."""
    layers = draft.count("model.layers")
    stages = draft.count("parallelism.pipeline")
    if not (layers and 1 < stages <= MAX_STAGES):
        return
    if layout := launch.text(_LAYOUT):
        _by_layout(layout, stages, draft)
    elif launch.switch("--standalone-embedding-stage"):
        _after_an_empty_stage(launch, layers, stages, draft)
    else:
        _by_counts(launch, layers, stages, draft)
    if draft.count(_CHUNKS) > 1 and draft.values.get("schedule") in (None, "Interleaved1F1B"):
        names = ("--microbatch-group-size-per-virtual-pipeline-stage", "--microbatch-group-size-per-vp-stage")
        put_number(launch, draft, "microBatchGroupSize", *names)


def _by_layout(layout: str | Unknown, stages: int, draft: Draft) -> None:
    """A layout such as Et*3|(tt|)*29,L has a t for each layer, and a bar between chunks."""
    if isinstance(layout, str):
        written = _repeated(layout.strip("'\"")).replace(",", "")
        chunks = [chunk.count("t") for chunk in written.split("|")]
        if re.fullmatch(r"[EtmL|]+", written) and len(chunks) % stages == 0:
            draft.put(_STAGES, [sum(chunks[stage::stages]) for stage in range(stages)], _LAYOUT)
            draft.put(_CHUNKS, len(chunks) // stages, _LAYOUT)
            return
        layout = Unknown(f"{_LAYOUT} {quote(layout)} is no layout for {stages} stages")
    draft.put(_STAGES, layout)
    draft.put(_CHUNKS, layout)


def _after_an_empty_stage(launch: Launch, layers: int, stages: int, draft: Draft) -> None:
    """The first stage holds the embedding alone."""
    option = "--standalone-embedding-stage"
    each, rest = divmod(layers, stages - 1)
    if isinstance(undecided := launch.switch(option), Unknown):
        draft.put(_STAGES, undecided)
    uneven = Unknown(f"{layers} layers do not divide over the {stages - 1} stages that {option} leaves")
    draft.put(_STAGES, uneven if rest else [0, *[each] * (stages - 1)], option)
    _chunks(launch, layers, stages - 1, draft)


def _by_counts(launch: Launch, layers: int, stages: int, draft: Draft) -> None:
    ends = [launch.number(name_given(launch, *names)) for names in _ENDS]
    as_layers = [launch.switch(each) for each in _ENDS_AS_LAYERS]
    if launch.text("--pp-partition-method") == "type:transformer|embedding":  # BigScience's way to say both.
        as_layers = [True, True]
    draft.put(_STAGES, next((each for each in (*ends, *as_layers) if isinstance(each, Unknown)), None))
    slots = layers + as_layers.count(True)
    first, last = (each if isinstance(each, int) else 0 for each in ends)
    if first or last or slots > layers:
        others = stages - bool(first) - bool(last)
        each, rest = divmod(slots - first - last, others or 1)
        counts = [first or each, *[each] * (stages - 2), last or each]
        counts[0] -= as_layers[0] is True
        counts[-1] -= as_layers[1] is True
        uneven = Unknown(f"the layers that the first and last stage leave do not divide over {stages} stages")
        draft.put(_STAGES, uneven if rest else counts, "with the first and last stage as the arguments set them")
    _chunks(launch, slots, stages, draft)


def _chunks(launch: Launch, slots: int, stages: int, draft: Draft) -> None:
    """The interleaving of so many layers, with whatever counts as one, on the stages that hold layers."""
    names = ("--num-virtual-stages-per-pipeline-rank", "--virtual-pipeline-model-parallel-size")
    put_number(launch, draft, _CHUNKS, *names)
    option = "--num-layers-per-virtual-pipeline-stage"
    if isinstance(size := launch.number(option), int):
        chunks, rest = divmod(slots, stages * size)
        uneven = Unknown(f"{option} {size} does not divide {slots} layers on {stages} stages")
        draft.put(_CHUNKS, uneven if rest else chunks, f"{option} {size}")
    else:
        draft.put(_CHUNKS, size)


def _repeated(pattern: str) -> str:
    """The pattern with x*3 and (xy)*3 written out, as far as the limit allows."""
    innermost = re.compile(r"(?:\(([^()*]*)\)|([A-Za-z]))\*([0-9]{1,4})|\(([^()*]*)\)(?!\*)")
    while len(pattern) <= _MAX_PATTERN and (match := innermost.search(pattern)):
        written = (match[1] or match[2] or match[4] or "") * int(match[3] or 1)
        pattern = pattern[: match.start()] + written + pattern[match.end() :]
    return pattern
