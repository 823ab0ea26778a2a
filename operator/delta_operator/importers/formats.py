"""Which importer reads a file, by its content."""

from collections.abc import Callable

from delta_operator.importers import huggingface, megatron, simai
from delta_operator.importers.draft import Draft
from delta_operator.importers.source import Source

Importer = Callable[[Source, Draft], None]


def importer_of(source: Source, flag: str) -> Importer:
    """The importer that the file's flag names, or else the one for its content."""
    text = source.text.lstrip()
    if flag == "--simai" or (flag == "--file" and "model_parallel_NPU_group" in text.partition("\n")[0]):
        return simai.read
    if flag == "--hf-config" or (flag == "--file" and text.startswith("{")):
        return huggingface.read
    return megatron.read
