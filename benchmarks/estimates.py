"""How far the iteration times estimated from a shape are from published ones.

Each run in throughput.csv is estimated from its shape, layout, GPU type and precision. Its published speed is used
only as the answer.
"""

import csv
from collections import defaultdict
from itertools import chain
from pathlib import Path
from statistics import median

from delta_ocs import Job, iteration_seconds
from delta_ocs.workload.estimate import estimate
from delta_ocs.workload.presets import PRESETS
from delta_ocs.workload.shape import Shape
from delta_ocs.workload.training import Split, Training
from delta_operator.api.job_spec import ESTIMATE_UNCERTAINTY
from delta_operator.api.units import fraction

Run = dict[str, str]
PORT_BYTES_PER_SECOND = 400e9 / 8


def _gpt(layers: int, hidden_size: int, heads: int) -> Shape:
    return Shape(layers=layers, hidden_size=hidden_size, attention_heads=heads, vocabulary_size=131072)


def _qwen3(layers: int, hidden_size: int, heads: int, expert_ffn_size: int) -> Shape:
    return Shape(
        layers=layers,
        hidden_size=hidden_size,
        attention_heads=heads,
        key_value_heads=4,
        head_size=128,
        gated_ffn=True,
        vocabulary_size=151936,
        experts=128,
        experts_per_token=8,
        expert_ffn_size=expert_ffn_size,
    )


SHAPES = PRESETS | {
    "gpt-1.7b": _gpt(24, 2048, 16),
    "gpt-7.1b": _gpt(30, 4096, 32),
    "gpt-16b": _gpt(32, 6144, 48),
    "gpt-32b": _gpt(48, 7168, 56),
    "gpt-70b": _gpt(84, 8192, 64),
    "gpt-119b": _gpt(92, 10240, 80),
    "gpt-314b": _gpt(96, 16384, 128),
    "qwen3-30b": _qwen3(48, 2048, 32, 768),
    "qwen3-235b": _qwen3(94, 4096, 64, 1536),
}


def published_runs() -> list[Run]:
    return list(csv.DictReader(Path(__file__).with_name("throughput.csv").read_text(encoding="utf-8").splitlines()))


def flops_per_token(run: Run) -> int:
    """Forward and backward."""
    shape = SHAPES[run["model"]]
    in_layers = sum(shape.layer(index, int(run["sequence"])).forward_flops for index in range(shape.layers))
    return 3 * (in_layers + 2 * shape.embedding_parameters)


def published_seconds(run: Run) -> float:
    if run["step_seconds"]:
        return float(run["step_seconds"])
    tokens_per_gpu = int(run["global_batch"]) * int(run["sequence"]) / int(run["gpus"])
    return tokens_per_gpu / float(run["tokens_per_gpu_second"] or float(run["tflops"]) * 1e12 / flops_per_token(run))


def estimated_seconds(run: Run) -> float:
    """As one replica in one block. The sync and the gather overlap, and experts are not split by tensor."""
    gpus = int(run["gpus"])
    split = Split(
        tensor=int(run["tensor"]),
        pipeline=int(run["pipeline"]),
        context=int(run["context"]),
        expert=int(run["expert"]),
        expert_tensor=1,
    )
    training = Training(
        shape=SHAPES[run["model"]],
        sequence_length=int(run["sequence"]),
        micro_batch_size=int(run["micro_batch"]),
        gpu=run["gpu"],
        precision="FP8" if run["precision"] == "FP8" else "BF16",
    )
    profile, pipelines = estimate(training, split, gpus), gpus // (split.tensor * split.context * split.pipeline)
    job = Job(
        stages=profile.stages(gpus // split.pipeline, PORT_BYTES_PER_SECOND),
        micro_batches=int(run["global_batch"]) // (training.micro_batch_size * pipelines),
        activation_bytes=profile.activation_bytes,
        gpus_per_stage=gpus // split.pipeline,
        placement=(("block",) * split.pipeline,),
        port_bytes_per_second=PORT_BYTES_PER_SECOND,
        overlap_sync=True,
        overlap_gather=True,
    )
    return iteration_seconds(job, {})


def main() -> None:
    errors: defaultdict[str, list[float]] = defaultdict(list)
    print("| Source | Model | GPU | Published, s | Estimated, s | Error |\n|---|---|---|--:|--:|--:|")
    for run in published_runs():
        published, estimated = published_seconds(run), estimated_seconds(run)
        error = estimated / published - 1
        gpu = f"{run['gpus']} {run['gpu']}, {run['precision']}"
        print(f"| {run['source']} | {run['model']} | {gpu} | {published:.2f} | {estimated:.2f} | {error:+.0%} |")
        errors[f"{'MoE' if SHAPES[run['model']].experts else 'Dense'}, {run['precision']}"].append(error)
    print("\n| Models | Runs | Median size of error | Range |\n|---|--:|--:|---|")
    for group, own in [*sorted(errors.items()), ("All", list(chain(*errors.values())))]:
        print(f"| {group} | {len(own)} | {median(map(abs, own)):.0%} | {min(own):+.0%} to {max(own):+.0%} |")
    every = list(chain(*errors.values()))
    covered = sum(abs(1 / (1 + error) - 1) <= fraction(ESTIMATE_UNCERTAINTY) for error in every)
    print(f"\nThe default uncertainty, {ESTIMATE_UNCERTAINTY}, covers {covered} of the {len(every)} runs.")


if __name__ == "__main__":
    main()
