"""The command and its options. The importers load when it runs."""

from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from delta_operator.cli.terminal import show, warn, working


class InitCommand(TyperCommand):
    """Keeps what follows `--` for the user's script. The parser would take the first of those words for FILE."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        ctx.meta["script arguments"] = tuple(args[end + 1 :])
        return super().parse_args(ctx, args[:end])

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[-- SCRIPT ARGUMENTS]"]


def _file(words: str) -> Any:
    return typer.Option(metavar="FILE", help=f"{words}, or - for standard input.")


def _count(words: str) -> Any:
    return typer.Option(metavar="N", min=1, max=2**31, help=words)


def init(
    invocation: typer.Context,
    file: Annotated[
        str | None,
        typer.Argument(
            metavar="FILE",
            help="A launch script, workload manifest, recipe, model config or training log, or - for standard input.",
        ),
    ] = None,
    env: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A variable that the file expects. Repeat it.")
    ] = None,
    hf_config: Annotated[str | None, _file("A Hugging Face config.json")] = None,
    megatron_args: Annotated[str | None, _file("A Megatron launch script or argument list")] = None,
    simai: Annotated[str | None, _file("A SimAI workload file")] = None,
    fabric_from_nodes: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="Draft an OCSFabric instead, with a block for each value of this label."),
    ] = None,
    name: Annotated[
        str | None,
        typer.Option("--name", metavar="NAME", help="The job's name. The default is a manifest's, or my-job."),
    ] = None,
    namespace: Annotated[str | None, typer.Option("--namespace", "-n", metavar="NAME", help="Its namespace.")] = None,
    fabric: Annotated[str, typer.Option(metavar="NAME", help="The OCSFabric to run on.")] = "main",
    gpus: Annotated[int | None, _count("The job's GPUs.")] = None,
    gpus_per_pod: Annotated[int | None, _count("The GPUs of one pod.")] = None,
    tensor: Annotated[int | None, _count("The tensor-parallel size.")] = None,
    pipeline: Annotated[int | None, _count("The pipeline stages.")] = None,
    virtual_pipeline: Annotated[int | None, _count("The interleaved chunks of a stage.")] = None,
    context: Annotated[int | None, _count("The context-parallel size.")] = None,
    shard: Annotated[int | None, _count("The size of an FSDP or ZeRO-3 group.")] = None,
    expert: Annotated[int | None, _count("The expert-parallel size.")] = None,
    expert_tensor: Annotated[int | None, _count("The tensor-parallel size of the experts.")] = None,
    micro_batches: Annotated[int | None, _count("The micro-batches of one pipeline in an iteration.")] = None,
    global_batch_size: Annotated[int | None, _count("The sequences in an iteration: sets the micro-batches.")] = None,
    micro_batch_size: Annotated[int | None, _count("The sequences in a micro-batch.")] = None,
    sequence_length: Annotated[int | None, _count("The tokens in a sequence.")] = None,
    layers: Annotated[int | None, _count("The transformer layers.")] = None,
    hidden_size: Annotated[int | None, _count("The width of the activations.")] = None,
    attention_heads: Annotated[int | None, _count("The query heads.")] = None,
    vocabulary_size: Annotated[int | None, _count("The tokens in the vocabulary.")] = None,
    forward: Annotated[str | None, typer.Option(metavar="DURATION", help="With --simai: a forward pass.")] = None,
    backward: Annotated[str | None, typer.Option(metavar="DURATION", help="With --simai: a backward pass.")] = None,
    activation_size: Annotated[str | None, typer.Option(metavar="SIZE", help="With --simai: a pipeline send.")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="FIELD=VALUE", help="Any other field of the spec, e.g. model.gpu=B200."),
    ] = None,
) -> None:
    """Print a commented TrainingJob, from a file that you have or as a starting point.

    The file's format is found by its content. Flags override the file, and nothing in it is executed. Words after --
    are a script's own arguments. Exits with 2 on bad input or when a flag is missing.
    """
    if fabric_from_nodes is not None:
        _draft_fabric(fabric, fabric_from_nodes)
        return
    from delta_operator.importers.job import job_text

    with working() as progress, progress.reading([file or megatron_args or "-"]) as advance:
        options = {f"--{option.replace('_', '-')}": value for option, value in invocation.params.items()}
        text, warnings = job_text(options, invocation.meta["script arguments"], advance)
    warn(warnings)
    show(text)


def _draft_fabric(name: str, label: str) -> None:
    from delta_operator.cli.live import read_nodes
    from delta_operator.importers.nodes import fabric_text

    with working() as progress:
        progress.doing = "Reading the cluster"
        text, warnings = fabric_text(name, label, read_nodes())
    warn(warnings)
    show(text)
