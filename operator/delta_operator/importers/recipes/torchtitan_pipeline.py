"""The schedule of a torchtitan recipe, and how it deals the layers to stages and chunks."""

import re
from itertools import pairwise
from typing import get_args

from delta_ocs.workload.schedules import ScheduleName, fixed_chunks
from delta_operator.api.model import MAX_STAGES
from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.draft import Draft, Unknown
from delta_operator.importers.recipes.recipe import Recipe

_SCHEDULE = "parallelism.pipeline_parallel_schedule"
_PER_CHUNK = "parallelism.pipeline_parallel_layers_per_stage"
_MODULES = "parallelism.module_fqns_per_model_part"
_SPLIT_POINTS = "parallelism.pipeline_parallel_split_points"
_SCHEDULES: dict[str, ScheduleName] = {name: name for name in get_args(ScheduleName)} | {
    "interleaved_1f1b": "Interleaved1F1B"
}
_V_SHAPED = ("ZBVZeroBubble", "DualPipeV")


def read_pipeline(recipe: Recipe, draft: Draft) -> None:
    """Set the schedule, the chunks and the layers of each stage."""
    stages = draft.count("parallelism.pipeline")
    if not 1 < stages <= MAX_STAGES:
        return
    if tables := recipe.in_use(f"{_SCHEDULE}_csv"):
        draft.put("scheduleTable", Unknown(f"{tables[0]} names a file, which is not read"))
    if "scheduleTable" in draft.values:
        draft.warn("The layers are split evenly, since the schedule is a table.")
        return
    if "schedule" not in draft.values:
        draft.put("schedule", recipe.choice(_SCHEDULE, _SCHEDULES, "1F1B"), _SCHEDULE)
    schedule = _SCHEDULES.get(str(draft.values["schedule"]))
    layers = draft.count("model.layers")
    if not (schedule and layers):
        return
    usual_chunks = draft.count("parallelism.virtualPipeline") or fixed_chunks(schedule) or 2
    chunks, origin = _listed_chunks(recipe, layers) or _even_chunks(recipe, layers, stages * usual_chunks)
    if len(chunks) % stages:
        raise UnreadableFile(f"{origin} gives {len(chunks)} chunks, which do not divide over {stages} stages")
    if len(chunks) > stages:
        draft.put("parallelism.virtualPipeline", len(chunks) // stages, origin)
    if schedule in _V_SHAPED:
        chunks = chunks[:stages] + chunks[: stages - 1 : -1]
    draft.put("model.layersPerStage", [sum(chunks[stage::stages]) for stage in range(stages)], origin)


def _listed_chunks(recipe: Recipe, layers: int) -> tuple[list[int], str] | None:
    """The layers of each chunk, where the recipe spells them out."""
    if modules := recipe.get(_MODULES):
        if not (isinstance(modules, list) and all(isinstance(each, list) for each in modules)):
            raise UnreadableFile(f"{_MODULES} must be a list of lists of modules")
        return [str(each).count("layers.") for each in modules], _MODULES
    if points := recipe.get(_SPLIT_POINTS):
        starts = [int(number) for number in re.findall(r"layers\.([0-9]{1,6})", str(points))]
        return [end - start for start, end in pairwise([0, *starts, layers])], _SPLIT_POINTS
    return None


def _even_chunks(recipe: Recipe, layers: int, usual_count: int) -> tuple[list[int], str]:
    """The embedding and the output each weigh as some layers, and the earliest chunks take what does not divide."""
    first = recipe.count("parallelism.pipeline_parallel_first_stage_less_layers", 1, least=0)
    last = recipe.count("parallelism.pipeline_parallel_last_stage_less_layers", 1, least=0)
    slots = layers + first + last
    size = recipe.count(_PER_CHUNK, 0)
    count = -(-slots // size) if size else usual_count
    each, extra = divmod(slots, count)
    if count > MAX_STAGES**2 or each < max(first, last, 1):
        raise UnreadableFile(f"torchtitan cannot split {layers} layers into {count} chunks")
    chunks = [each + (index < extra) for index in range(count)]
    chunks[0] -= first
    chunks[-1] -= last
    return chunks, _PER_CHUNK if size else "as torchtitan splits them"
