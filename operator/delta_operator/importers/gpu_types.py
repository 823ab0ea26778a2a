"""The kind of GPU, from a site's own name for it: a100_80gb, NVIDIA-H100-80GB-HBM3."""

import re
from typing import get_args

from delta_operator.api.model import GpuType
from delta_operator.api.quoting import quote
from delta_operator.importers.draft import Draft

_USUAL = "H100"
_GPU_NAME = re.compile(r"(G[BH]|[ABHV])[0-9]00(?!0)")
_NEAREST_GPUS = {"GB300": "GB200", "B300": "B200", "GH200": "H100", "H800": "H100", "A800": "A100", "V100": "A100"}


def put_gpu_type(site_name: str | None, draft: Draft) -> None:
    """Set `model.gpu` to the kind that is named, or else assume the nearest one that has figures."""
    if not site_name:
        draft.assume("model.gpu", _USUAL)
        return
    found = _GPU_NAME.search(site_name.upper())
    name = found[0] if found else ""
    if name in get_args(GpuType):
        draft.put("model.gpu", name, f"the GPU type {quote(site_name)}")
    else:
        draft.assume("model.gpu", _NEAREST_GPUS.get(name, _USUAL), f"as there are no figures for {quote(site_name)}")
