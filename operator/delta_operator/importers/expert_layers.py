"""Which layers have experts: from any format's way to say it, to the model's two fields."""

from collections.abc import Sequence

from delta_operator.files.documents import UnreadableFile
from delta_operator.importers.draft import Draft, Unknown

_MAX_LAYERS = 2**16
"""Far more than the API allows, which reports that itself."""


def layers_of(draft: Draft) -> range:
    """The numbers of the model's layers, or none if their count is unknown or absurd."""
    count = draft.count("model.layers")
    return range(count if count <= _MAX_LAYERS else 0)


def put_expert_layers(draft: Draft, has_experts: Sequence[bool], origin: str) -> None:
    """Set `denseLayers` and `expertLayerInterval` from an entry for each layer, or refuse `origin` by name."""
    layers = len(has_experts)
    sparse = [index for index in range(layers) if has_experts[index]]
    # The end of the model stands in for a first or second layer with experts that there is not.
    first, second, *_ = (*sparse, layers, layers + 1)
    interval = second - first
    misfits = set(sparse).symmetric_difference(range(first, layers, interval))
    if misfits:
        raise UnreadableFile(
            f"cannot count {origin}: the layers with experts must be evenly spaced from the first of them to the "
            f"model's end, and layer {min(misfits)} (from 0) breaks that; write the job with a measured profile instead"
        )
    if first:
        draft.put("model.denseLayers", first, origin)
    if interval > 1:
        draft.put("model.expertLayerInterval", interval, origin)


def put_shared_experts(draft: Draft, shared_width: int | Unknown | None, origin: str) -> None:
    """Set `sharedExperts` from the width of them all. A model's are as wide as its routed experts."""
    if not isinstance(shared_width, int):
        draft.put("model.sharedExperts", shared_width)
        return
    # Only under Megatron's --swiglu is the width left to the model's default: 8/3 of the hidden size, in steps of 64.
    narrowed = max(draft.count("model.hiddenSize") // 24, 1) * 64
    width = draft.count("model.expertFfnSize") or draft.count("model.ffnSize") or narrowed
    experts, rest = divmod(shared_width, width)
    uneven = Unknown(f"{origin} is no multiple of an expert's width")
    draft.put("model.sharedExperts", uneven if rest else experts, f"{origin}, in experts")
