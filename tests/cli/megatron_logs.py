"""Training logs in the forms that Megatron prints."""

ARGUMENTS = {
    "accumulate_allreduce_grads_in_fp32": True,
    "add_bias_linear": False,
    "bf16": True,
    "data_parallel_size": 4,
    "data_path": ["/data/a", "/data/b"],
    "encoder_num_layers": 8,
    "ffn_hidden_size": 8192,
    "fp8": None,
    "global_batch_size": 64,
    "hidden_size": 2048,
    "micro_batch_size": 2,
    "num_attention_heads": 16,
    "num_experts": None,
    "num_layers": 8,
    "padded_vocab_size": 32000,
    "pipeline_model_parallel_size": 2,
    "seq_length": 1024,
    "swiglu": False,
    "tensor_model_parallel_size": 2,
    "use_distributed_optimizer": True,
    "virtual_pipeline_model_parallel_size": None,
    "world_size": 16,
}
MICRO_BATCHES = 8
RANKS_PER_STAGE = 8
RANK_PARAMETERS = (4 * 12 * 2048**2 + 32000 * 2048) // 2
"""Four layers and a copy of the embedding, over two tensor ranks."""


def arguments(**changes):
    lines = [f"  {name} {'.' * (48 - len(name))} {value}" for name, value in sorted((ARGUMENTS | changes).items())]
    heading = "------------------------ arguments ------------------------"
    return "\n".join([heading, *lines, "-------------------- end of arguments ---------------------\n"])


def parameters(*counts):
    line = " > number of parameters on (tensor, pipeline) model parallel rank ({}, {}): {}\n"
    return "".join(line.format(tensor, stage, count) for stage, count in enumerate(counts) for tensor in range(2))


def iteration(number, milliseconds, batch=64, skipped=0):
    return (
        f" [2026-01-02 03:04:05] iteration {number:8d}/{1000:8d} | consumed samples: {number * batch:12d} |"
        f" elapsed time per iteration (ms): {milliseconds:.1f} | global batch size: {batch:5d} |"
        f" number of skipped iterations: {skipped:3d} | number of nan iterations:   0 |\n"
    )


def timers(form, by_name):
    """`by_name` has each timer's milliseconds in an iteration, for each stage."""
    if form == "last":
        return "time (ms)" + "".join(f" | {name}: {stages[-1]:.2f}" for name, stages in by_name.items()) + "\n"
    headings = {"all": "times across", "max": "max time across", "minmax": "(min, max) time across"}
    lines = [f"INFO:megatron.core.timers:{headings[form]} ranks (ms):"]
    for name, stages in by_name.items():
        if form == "all":
            lines.append(f"  {name}:")
            for rank in range(len(stages) * RANKS_PER_STAGE):
                lines.append(f"     rank {rank:2d}: {stages[rank // RANKS_PER_STAGE]:.2f}")
        else:
            value = f"{max(stages):.2f}" if form == "max" else f"({min(stages):.2f}, {max(stages):.2f})"
            lines.append(f"    {(name + ' ').ljust(48, '.')}: {value}")
    return "\n".join(lines) + "\n"


def iterations(steps=(9000, 1000, 1000, 1000, 1000, 1000), after=""):
    return "".join(iteration(number, milliseconds) + after for number, milliseconds in enumerate(steps, 1))


def log(**changes):
    return arguments(**changes) + parameters(RANK_PARAMETERS, RANK_PARAMETERS) + iterations()


def prefixed(prefix, text):
    return "".join(prefix + line for line in text.splitlines(keepends=True))
