"""A spec while it is gathered: what the flags say, what the file says, and what neither does."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import prod

FLAGS = {
    "fabric": "--fabric",
    "gpus": "--gpus",
    "gpusPerPod": "--gpus-per-pod",
    "parallelism.tensor": "--tensor",
    "parallelism.pipeline": "--pipeline",
    "parallelism.virtualPipeline": "--virtual-pipeline",
    "parallelism.context": "--context",
    "parallelism.shard": "--shard",
    "parallelism.expert": "--expert",
    "parallelism.expertTensor": "--expert-tensor",
    "microBatches": "--micro-batches",
    "model.microBatchSize": "--micro-batch-size",
    "model.sequenceLength": "--sequence-length",
    "model.layers": "--layers",
    "model.hiddenSize": "--hidden-size",
    "model.attentionHeads": "--attention-heads",
    "model.vocabularySize": "--vocabulary-size",
    "profile.stages.forward": "--forward",
    "profile.stages.backward": "--backward",
    "profile.activationSize": "--activation-size",
}


@dataclass(frozen=True)
class Unknown:
    """A value that the user must be asked for."""

    why: str


def flag_of(field: str) -> str:
    """How a user sets a field on the command line."""
    return FLAGS.get(field, f"--set {field}=VALUE")


class Draft:
    """Fields by their dotted path below `spec`. The first value stays, so flags beat the file and it beats defaults."""

    def __init__(self, flags: Mapping[str, object], global_batch_size: int | None) -> None:
        self.values = dict(flags)
        self.origins: dict[str, str] = {}
        self.remarks: list[str] = []
        self.warnings: list[str] = []
        self._global_batch_size = global_batch_size

    def put(self, field: str, value: object, origin: str = "") -> None:
        """Set a field, unless it is set already. `origin` becomes its comment."""
        if value is not None and field not in self.values:
            self.values[field] = value
            self.origins[field] = origin

    def warn(self, text: str) -> None:
        """Say something in the job's opening comment, and on standard error."""
        self.remarks.append(text)
        self.warnings.append(text)

    def assume(self, field: str, value: object, reason: str = "") -> None:
        """Set a field that nothing else has, and say that it is a guess, beside it and on standard error."""
        if field in self.values:
            return
        origin = f"assumed{reason and ', ' + reason}; change it with {flag_of(field)}"
        self.put(field, value, origin)
        spelt = str(value).lower() if isinstance(value, bool) else value
        self.warnings.append(f"{field}: {spelt} is {origin}")

    def count(self, field: str, default: int = 0) -> int:
        """A field to calculate with, or 0 if it is unknown or invalid. That is reported for the field itself."""
        value = self.values.get(field, default)
        return value if isinstance(value, int) and value > 0 else 0

    def data_parallel(self) -> int:
        """How many pipelines take different data, or 0 if the sizes are unknown or do not divide the GPUs."""
        gpus = self.count("gpus")
        pipeline_gpus = prod(self.count(f"parallelism.{each}", 1) for each in ("tensor", "context", "pipeline"))
        return gpus // pipeline_gpus if pipeline_gpus and gpus % pipeline_gpus == 0 else 0

    def divide_batch(self, from_file: int | Unknown | None = None) -> None:
        """Set the micro-batches as Megatron does, if there is a global batch size."""
        sequences = self._global_batch_size or from_file
        if not isinstance(sequences, int):
            self.put("microBatches", sequences)
            return
        size = self.count("model.microBatchSize", 1)
        pipelines = self.data_parallel()
        if not (size and pipelines):
            # Never printed: the job is refused for the field at fault.
            self.put("microBatches", self.count("parallelism.pipeline") or 1)
            return
        words = f"a global batch of {sequences} over {pipelines} data-parallel pipelines, {size} at a time"
        whole, rest = divmod(sequences, pipelines * size)
        self.put("microBatches", Unknown(f"{words}, does not divide evenly") if rest else whole, words)
