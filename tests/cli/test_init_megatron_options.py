"""`deltactl init`: each of Megatron's options is used, refused by name, or named in a warning."""

import re
from importlib.resources import files

import pytest
import yaml

from delta_operator.importers.draft import Draft
from delta_operator.importers.megatron.arguments import read_launch
from delta_operator.importers.megatron.launch import Launch
from delta_operator.importers.shell.words import options_of
from tests.cli.test_init import init, planned, refusal, run, spec_of

FLAG = "--megatron-args - --set model.gpu=H100"
SHAPE = "--num-layers 24 --hidden-size 2048 --num-attention-heads 16 --seq-length 2048"
BATCH = "--micro-batch-size 1 --global-batch-size 512"
LAUNCHER = "torchrun --nnodes 8 --nproc_per_node 8 --master_port 6000 pretrain_gpt.py"
SCRIPT = f"{LAUNCHER} {SHAPE} {BATCH} --vocab-size 50304 --bf16"
TENSOR = "--tensor-model-parallel-size 2"
STAGES = "--pipeline-model-parallel-size 4"
EXPERTS = "--num-experts 8 --expert-model-parallel-size 8"
STRATEGY = "--use-megatron-fsdp --use-distributed-optimizer --data-parallel-sharding-strategy"
BLOCK = f"{STAGES} --recompute-granularity full --recompute-method block --recompute-num-layers"


def fields_of(spec, names):
    fields = spec | spec["parallelism"] | spec["model"]
    return {name: fields.get(name) for name in names}


def warnings_of(script, flags=FLAG):
    result = run(f"init {flags}", script)
    assert result.exit_code == 0, result.stderr
    return result.stderr


def draft_of(arguments, **launch):
    draft = Draft({}, None)
    read_launch(Launch(options=options_of(arguments.split()), **launch), draft)
    return draft


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (f"{TENSOR} --use-torch-fsdp2", {"shard": 32}),
        (f"{STRATEGY} optim_grads_params --overlap-param-gather", {"shard": 64, "overlapParameterGather": None}),
        (f"{STRATEGY}=optim_grads_params --num-distributed-optimizer-instances 4", {"shard": 16}),
        (f"{STRATEGY} optim", {"shard": None, "distributedOptimizer": True}),
        (f"{STRATEGY} no_shard", {"shard": None, "distributedOptimizer": False}),
        ("--data-parallel-sharding-strategy optim_grads_params", {"shard": None}),
        ("--deepspeed --zero-stage 0", {"distributedOptimizer": False}),
        ("--deepspeed --zero_stage=1", {"distributedOptimizer": True}),
        (f"{TENSOR} --deepspeed --zero-stage 3 --no-pipeline-parallel", {"shard": 32, "pipeline": 1}),
        ("--deepspeed --ds-sequence-parallel-size 4", {"context": 4, "microBatches": 32}),
        (
            f"{TENSOR} --deepspeed --num-experts 32 --moe-expert-parallel-size 16",
            {"expert": 16, "expertTensor": 1, "expertsPerToken": 1, "denseLayers": 1, "expertLayerInterval": 2},
        ),
        (
            f"{TENSOR} --num-experts 8 8 --expert-interval 12 --topk 2 --enable-expert-tensor-parallelism",
            {"expertTensor": None, "expertsPerToken": 2, "denseLayers": 11, "expertLayerInterval": 12},
        ),
        ("--num-experts 8 --expert-interval 1 --mlp-type residual", {"denseLayers": None, "sharedExperts": 1}),
        ("--deepspeed --num-experts 1 --moe-expert-parallel-size 8", {"experts": None, "expert": None}),
        ("--num-experts-switch 8", {"experts": 8, "expertsPerToken": 1}),
        ("--num-experts 64 --expert-parallel", {"expert": 64}),
        (
            "--num-experts 8 --moe-ffn-hidden-size 256 --shared-moe-ffn-hidden-size 1024 --qk-nope-head-dim 96",
            {"sharedExperts": 4, "headSize": 96, "keyValueRank": 32},
        ),
        ("--checkpoint-activations", {"recompute": True}),
        ("--activations-checkpoint-method uniform", {"recompute": True}),
        ("--recompute-granularity full --recompute-activations", {"recompute": None}),
        (f"{BLOCK} 6", {"recompute": True}),
        (f"{BLOCK} 1", {"recompute": False}),
        (f"{STAGES} --enable-zero-bubble --zero-bubble-v-schedule", {"schedule": "ZBVZeroBubble"}),
        (f"{STAGES} --enable-zbh1-pipeline", {"schedule": "InterleavedZeroBubble"}),
        (f"{STAGES} --schedules-method dualpipev", {"schedule": "DualPipeV"}),
        (f"{STAGES} --standalone-embedding-stage", {"layersPerStage": [0, 8, 8, 8]}),
        (
            f"{STAGES} --num-layers 22 --pp-partition-method 'type:transformer|embedding'",
            {"layersPerStage": [5, 6, 6, 5]},
        ),
        ("--glu-activation swiglu", {"gatedFfn": True, "ffnSize": 8192}),
        ("--num_attention_heads_kv 4 --no_tie_embed_logits", {"keyValueHeads": 4, "tiedEmbeddings": False}),
        ("--attention-head-type multiquery", {"keyValueHeads": 1}),
        ("--pad-vocab-size-to 250880", {"vocabularySize": 250880}),
        ("--fp8-hybrid --main-grads-dtype bf16", {"precision": "FP8", "gradientPrecision": "BF16"}),
    ],
)
def test_options_are_used(arguments, expected):
    assert fields_of(spec_of(FLAG, f"{SCRIPT} {arguments}"), expected) == expected


@pytest.mark.parametrize(
    "arguments",
    [f"{STAGES} --enable-zero-bubble", f"{STAGES} --standalone-embedding-stage", f"{TENSOR} --use-torch-fsdp2"],
)
def test_such_jobs_plan(arguments):
    script = f"{SCRIPT} --global-batch-size 64 {arguments}"
    assert planned(init(f"{FLAG} --gpus 16", script), block_gpus=8)["phase"] == "Ready"


def test_deepspeeds_alternating_experts_are_counted():
    job = init(FLAG, f"{SCRIPT} --deepspeed --num-experts 64 --expert-interval 2 --topk 1")
    # 24 dense layers of 12 h^2, 63 more networks of 8 h^2 in 12 of them, their routers, and the embedding.
    parameters = (24 * 12 + 12 * 63 * 8) * 2048**2 + (12 * 64 + 50304) * 2048
    assert f"has {parameters / 1e9:.3f} billion" in job


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("--model-parallel-size 4 --batch-size 8", {"tensor": 4, "microBatchSize": 8, "microBatches": 1}),
        ("--pipe-parallel-size 2 --batch-size 8 --gas 16", {"pipeline": 2, "microBatches": 16}),
        ("--pipe-parallel-size 0 --batch-size 8 --global-batch-size 1024", {"pipeline": 1, "microBatches": 2}),
    ],
)
def test_the_oldest_names(arguments, expected):
    assert fields_of(spec_of(FLAG, f"{LAUNCHER} {SHAPE} {arguments}"), expected) == expected


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--num-experts 8 16 --expert-interval 12", "--num-experts with different numbers"),
        (f"{STAGES} --no-pipeline-parallel", "--no-pipeline-parallel contradicts"),
        (f"{STAGES} --enable-1f1b-v", "--enable-1f1b-v"),
        (f"{STAGES} --zero-bubble-v-schedule --zero-bubble-v-schedule-mem-setup half", "mem-setup"),
        ("--num-seq-splits 2", "--num-seq-splits 2"),
        ("--hybrid-context-parallel", "--hybrid-context-parallel"),
        ("--hybrid-attention-ratio 0.08", "--hybrid-attention-ratio 0.08"),
        ("--kd", "--kd"),
        ("--use-mp-args-from-checkpoint-args", "from a checkpoint; give --tensor"),
        ("--zero-stage 4", "--zero-stage must be 0, 1, 2 or 3"),
        ("--zero-stage $(cat stage)", "--zero-stage is set by a command"),
        (f"{STRATEGY} all", "must be one of no_shard"),
    ],
)
def test_options_are_refused_by_name(arguments, cause):
    assert cause in refusal(FLAG, f"{SCRIPT} {arguments}")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("--use-ring-pipeline 4", "--use-ring-pipeline"),
        ("--sequence-paralel", "(is it --sequence-parallel?)"),
        ("--rampup-batch-size 16 16 5859375", "--rampup-batch-size"),
        ("--mtp-num-layers 1", "--mtp-num-layers"),
        ("--recompute-granularity selective", "--recompute-granularity selective"),
        ("--optimizer muon", "--optimizer muon"),
        (f"{BLOCK} 4", "recomputes 4 of 6 layers"),
        (f"{EXPERTS} --moe-token-dispatcher-type flex", "--moe-token-dispatcher-type flex"),
        ("--context-parallel-size 2 --cp-comm-type p2p a2a", "--cp-comm-type"),
        ("--context-parallel-size 2 --use-torch-fsdp2", "over the context ranks"),
        ("--ds-sequence-parallel-size 4", "--ds-sequence-parallel-size"),
        ("--zero-stage 2", "after each of 8"),
        ("--use-custom-fsdp", "assumed to be no_shard"),
        (f"{STAGES} --enable-zero-bubble", "--enable-zero-bubble"),
    ],
)
def test_what_is_left_out_or_assumed_is_in_a_comment_and_on_standard_error(arguments, named):
    result = run(f"init {FLAG}", f"{SCRIPT} {arguments}")
    comments = " ".join(re.findall(r"# (.*)", result.stdout))
    assert named in comments
    assert named in result.stderr


@pytest.mark.parametrize(
    "arguments",
    [
        "--lr 1e-4 --lr-decay-style cosine --wandb-project x --use-flash-attn --tp-comm-overlap --no_load_optim",
        "--optimizer adam --mtp-num-layers 0 --num-seq-splits 1 --hybrid-mlp-ratio 0.0 --ds-sequence-parallel-size 1",
        "--moe-token-dispatcher-type allgather --cp-comm-type a2a --no-overlap-p2p-communication",
        f"{EXPERTS} --moe-token-dispatcher-type alltoall --moe-grouped-gemm",
    ],
)
def test_what_does_not_bear_on_the_job_is_silent(arguments):
    assert warnings_of(f"{SCRIPT} {arguments}") == ""


def test_a_launchers_options_are_not_unknown():
    arguments = f"--cpu-bind none {SCRIPT}"
    assert "--cpu-bind" in " ".join(draft_of(arguments).warnings)
    assert "--cpu-bind" not in " ".join(draft_of(arguments, launcher_options=frozenset({"--cpu-bind"})).warnings)


def test_a_flood_of_unknown_options_is_cut_short():
    warnings = warnings_of(SCRIPT + "".join(f" --own-{number}" for number in range(1000)))
    assert "--own-39 and 960 more" in warnings


def test_training_in_fp32_is_warned_of():
    assert "FP32" in warnings_of(SCRIPT.replace("--bf16", ""))


@pytest.mark.parametrize(
    "tokenizer",
    ["--patch-tokenizer-type Qwen2Tokenizer --extra-vocab-size 421", "--tokenizer-model ours.model"],
)
def test_a_vocabulary_with_no_usual_size_is_asked_for(tokenizer):
    message = refusal(FLAG, f"{LAUNCHER} {SHAPE} {BATCH} {tokenizer}")
    assert tokenizer.split()[0] in message
    assert "give --vocabulary-size" in message


def test_a_usual_vocabulary_is_only_assumed():
    script = f"{LAUNCHER} {SHAPE} {BATCH} --bf16 --tokenizer-type Llama2Tokenizer --tokenizer-model ours.model"
    assert "32000 is assumed" in warnings_of(script)
    assert warnings_of(script, f"{FLAG} --vocabulary-size 100000") == ""


@pytest.mark.parametrize(
    ("named", "gpu", "is_assumed"),
    [
        ("a100_80gb", "A100", False),
        ("NVIDIA-H200", "H200", False),
        ("gb200", "GB200", False),
        ("gh200", "H100", True),
        ("a800", "A100", True),
        ("rtx_a1000", "H100", True),
        (None, "H100", True),
    ],
)
def test_the_type_of_gpu(named, gpu, is_assumed):
    draft = draft_of(SCRIPT, gpu_type=named)
    assert (draft.values["model.gpu"], bool(draft.warnings)) == (gpu, is_assumed)


def test_a_logs_defaults_are_neither_refused_nor_listed():
    defaults = (
        "--encoder-num-layers 24 --mamba-state-dim 128 --hybrid-attention-ratio 0.0 --zero-stage 1.0 --num-experts [1]"
        " --cp-comm-type ['p2p'] --data-parallel-sharding-strategy optim_grads_params --rank 0 --params-dtype bf16"
    )
    sizes = f"--world-size 32 {STAGES} --virtual-pipeline-model-parallel-size 2 --padded-vocab-size 51200"
    draft = draft_of(f"{SHAPE} {BATCH} --bf16 {sizes} {defaults}", from_log=True, gpu_type="H100")
    assert draft.warnings == []
    expected = {"gpus": 32, "parallelism.virtualPipeline": 2, "model.distributedOptimizer": False}
    assert expected.items() <= draft.values.items()


def test_the_catalogue_calls_used_exactly_what_the_code_reads():
    folder = files("delta_operator.importers.megatron")
    read = set()
    for module in ("arguments", "deepspeed", "layers", "shape", "sharding", "training"):
        read.update(re.findall(r'"--([-a-z0-9]+)"', (folder / f"{module}.py").read_text()))
    assert set(yaml.safe_load((folder / "options.yaml").read_text())["used"].split()) == read


def test_a_launcher_that_counts_only_ranks_gives_the_gpus():
    assert spec_of(FLAG, f"mpirun -np 32 python pretrain_gpt.py {SHAPE} {BATCH}")["gpus"] == 32


def test_slurm_gives_the_type_of_gpu():
    script = f"#SBATCH --nodes=16\n#SBATCH --gres=gpu:a100:4\nsrun python pretrain_gpt.py {SHAPE} {BATCH}"
    expected = {"gpus": 64, "gpu": "A100"}
    assert fields_of(spec_of("--megatron-args -", script), expected) == expected
