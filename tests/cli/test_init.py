"""`deltactl init`: flags, Hugging Face configs and SimAI files."""

import json

import pytest
import yaml
from typer.testing import CliRunner

from delta_operator.api.job import TrainingJob
from delta_operator.cli.main import app

SIZE = "--gpus 16 --micro-batches 8"
CONFIG = {
    "model_type": "llama",
    "num_hidden_layers": 8,
    "hidden_size": 512,
    "num_attention_heads": 8,
    "intermediate_size": 1024,
    "vocab_size": 1000,
    "max_position_embeddings": 2048,
}
MIXTURE = {"num_key_value_heads": 2, "num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 256}
WORKLOAD = """\
HYBRID_TRANSFORMER_FWD_IN_BCKWD model_parallel_NPU_group: 2 ep: 1 pp: 4 vpp: 3 ga: 2 all_gpus: 16 pp_comm: 5000.0
8
grad_gather -1 1 NONE 0 1 NONE 0 1 ALLGATHER 2000 100
grad_param_comm -1 1 NONE 0 1 NONE 0 1 REDUCESCATTER 4000 100
grad_param_compute -1 1 NONE 0 7000000 NONE 0 1 NONE 0 100
embedding_layer -1 500000 ALLREDUCE 64 1 NONE 0 90000000 NONE 0 100
mlp_layer -1 2000000 ALLREDUCE 64 3000000 NONE 0 4000000 NONE 0 100
embedding_layer -1 500000 ALLREDUCE 64 1 NONE 0 1000000 NONE 0 100
mlp_layer -1 2000000 ALLREDUCE 64 3000000 NONE 0 4000000 NONE 0 100
optimizer1 -1 0 ALLREDUCE 4 0 NONE 0 0 NONE 0 100
"""


def run(arguments, stdin=None):
    words = arguments.split() if isinstance(arguments, str) else list(map(str, arguments))
    return CliRunner().invoke(app, words, input=stdin, catch_exceptions=False)


def init(flags, stdin=None):
    result = run(f"init {flags}", stdin)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def spec_of(flags, stdin=None):
    job = yaml.safe_load(init(flags, stdin))
    TrainingJob.model_validate(job, by_name=False)
    assert "placement" not in job["spec"]
    return job["spec"]


def refusal(flags, stdin=None):
    result = run(f"init {flags}", stdin)
    assert (result.exit_code, result.stdout) == (2, "")
    return result.stderr


def planned(job, block_gpus=32):
    blocks = range(-(-yaml.safe_load(job)["spec"]["gpus"] // block_gpus))
    fabric = {
        "apiVersion": "delta-ocs.dev/v1alpha1",
        "kind": "OCSFabric",
        "metadata": {"name": "main"},
        "spec": {
            "portGbps": 400,
            "blocks": [{"name": f"b{each}", "gpus": block_gpus, "ports": 32} for each in blocks],
            "switches": [{"name": "ocs0", "driver": "Mock"}],
        },
    }
    result = run("plan - -o json --algorithm PropAlloc", f"{job}---\n{json.dumps(fabric)}")
    assert result.exit_code == 0, result.output
    return next(each["status"] for each in json.loads(result.stdout)["items"] if each["kind"] == "TrainingJob")


@pytest.mark.parametrize(
    "flags",
    ["", "--gpus 1", "--gpus 12", "--gpus 8 --pipeline 2", "--expert 4", "--pipeline 5 --virtual-pipeline 2"],
)
def test_the_starting_job_fits_the_flags_and_plans(flags):
    assert planned(init(flags))["phase"] == "Ready"


@pytest.mark.parametrize("name", ["123", "no", "null", "1e3", "0x10", "1.5", "2026-01-01", "5ms"])
def test_names_stay_text(name):
    assert planned(init(f"--name {name} -n {name.replace('.', '')} --gpus 8"))
    assert yaml.safe_load(init(f"--name {name}"))["metadata"]["name"] == name


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--name My:Job", "--name: must be"),
        ("--fabric #", "see --fabric"),
        ("--gpus 0", "--gpus"),
        ("--gpus 10 --pipeline 4", "10 GPUs do not divide"),
        ("--global-batch-size 3", "does not divide evenly; give --micro-batches"),
        ("--global-batch-size 4 --micro-batches 2", "no effect with --micro-batches"),
        ("--forward 1s", "no effect without --simai"),
        ("--simai a --layers 2", "no effect with --simai"),
        ("--simai a --hf-config b", "only one file"),
        ("a --hf-config b", "FILE and --hf-config: give only one file"),
        ("a --env 4", "a variable's name and its value"),
        ("--env A=1", "--env: no effect without a file"),
        ("-- 4", "after --: no effect without a file"),
        ("--simai missing.txt", "missing.txt: No such file"),
        ("--hf-config .", ".: Is a directory"),
        ("--set model.gpus=2", 'did you mean "gpu"'),
        ("--set model=2", "both a value and the field"),
        ("--set gpus.x=2", "both a value and the field"),
        ("--set parallelism.tensor=x", "must be a whole number"),
        ("--set gpus", "one field and its value"),
    ],
)
def test_bad_flags_are_named(flags, cause):
    assert cause in refusal(flags)


def test_a_config_gives_the_shape_and_flags_override_it():
    flags = "--hf-config - --gpus 16 --tensor 2 --pipeline 2 --global-batch-size 64 --layers 6 --set model.gpu=B200"
    spec = spec_of(flags, json.dumps(CONFIG))
    assert spec["microBatches"] == 16
    assert spec["model"] == {
        "layers": 6,
        "hiddenSize": 512,
        "attentionHeads": 8,
        "vocabularySize": 1000,
        "ffnSize": 1024,
        "gatedFfn": True,
        "tiedEmbeddings": False,
        "sequenceLength": 2048,
        "microBatchSize": 1,
        "gpu": "B200",
    }


def test_all_missing_flags_are_asked_for_at_once():
    message = refusal("--hf-config -", json.dumps(CONFIG | {"vocab_size": None}))
    assert all(f"give {flag}" in message for flag in ("--gpus", "--micro-batches", "--vocabulary-size"))


def test_a_field_that_is_left_out_has_its_types_default_and_a_null_has_none():
    config = {"model_type": "deepseek_v3", "num_hidden_layers": 8}
    result = run(f"init - {SIZE}", json.dumps(config))
    model = yaml.safe_load(result.stdout)["spec"]["model"]
    assert [model[each] for each in ("layers", "experts", "denseLayers", "queryRank")] == [8, 256, 3, 1536]
    assert "defaults of transformers: hidden_size 7168" in result.stderr
    assert "queryRank" not in spec_of(f"- {SIZE}", json.dumps(config | {"q_lora_rank": None}))["model"]


@pytest.mark.parametrize(("activation", "gated"), [("silu", True), ("gelu", False)])
def test_an_unlisted_type_is_read_with_a_warning(activation, gated):
    config = CONFIG | {"model_type": "brand_new", "hidden_act": activation, "adapter_dim": 64}
    result = run(f"init - {SIZE}", json.dumps(config))
    assert yaml.safe_load(result.stdout)["spec"]["model"]["gatedFfn"] is gated
    assert all(words in result.stderr for words in ('"brand_new" is not listed', "left out: adapter_dim"))


def test_a_nested_config_with_shared_experts_and_dense_layers():
    text = CONFIG | MIXTURE | {"model_type": "qwen2_moe", "shared_expert_intermediate_size": 1024}
    config = {"tie_word_embeddings": True, "text_config": text | {"mlp_only_layers": [0, 1]}}
    model = spec_of(f"--hf-config - {SIZE}", json.dumps(config))["model"]
    assert [model[each] for each in ("experts", "sharedExperts", "denseLayers", "tiedEmbeddings")] == [4, 4, 2, True]


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"first_k_dense_replace": 0, "moe_layer_freq": 1, "mlp_only_layers": []}, [0, 1, 2, 3, 4, 5, 6, 7]),
        ({"first_k_dense_replace": 3}, [3, 4, 5, 6, 7]),
        ({"moe_layer_freq": 2}, [0, 2, 4, 6]),
        ({"moe_layer_freq": 3, "first_k_dense_replace": 1}, [3, 6]),
        ({"decoder_sparse_step": 3}, [2, 5]),
        ({"decoder_sparse_step": 2, "mlp_only_layers": [2, 1]}, [3, 5, 7]),
        ({"mlp_only_layers": [1, 3, 5, 7]}, [0, 2, 4, 6]),
        ({"interleave_moe_layer_step": 2}, [1, 3, 5, 7]),
        ({"interleave_moe_layer_step": 2, "moe_layers": [0, 4]}, [0, 4]),
        ({"moe_layers": [5]}, [5]),
        ({"num_dense_layers": 6}, [6, 7]),
        ({"moe_layer_freq": [0] * 5 + [1] * 3}, [5, 6, 7]),
        ({"mlp_layer_types": ["dense"] * 7 + ["sparse"]}, [7]),
        ({"moe_layers": []}, []),
    ],
)
def test_a_config_says_which_layers_have_experts(change, expected):
    job = init(f"--hf-config - {SIZE}", json.dumps(CONFIG | MIXTURE | change))
    shape = TrainingJob.model_validate(yaml.safe_load(job)).spec.model.shape
    assert [index for index in range(8) if shape.has_experts(index)] == expected


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"model_type": "jamba"}, 'cannot count the architecture "jamba"'),
        ({"model_type": "x\n\x1b[2J"}, r'"x\n\u001b[2J"'),
        ({"model_type": "new", "mamba_d_state": 16}, 'state-space layers ("mamba_d_state")'),
        ({"model_type": "new", "linear_num_key_heads": 16}, "linear attention"),
        ({"model_type": "new", "is_encoder_decoder": True}, "is_encoder_decoder"),
        ({"model_type": "roberta"}, "an encoder"),
        ({"model_type": None}, "model_type is missing"),
        ({"model_type": "new_moe", "num_experts": 4}, "num_experts_per_tok is missing"),
        ({"layer_types": ["linear_attention"]}, "linear_attention"),
        (MIXTURE | {"mlp_only_layers": [3]}, "cannot count mlp_only_layers: the layers with experts must be evenly"),
        (MIXTURE | {"decoder_sparse_step": 2, "mlp_only_layers": [7]}, "decoder_sparse_step and mlp_only_layers"),
        (MIXTURE | {"moe_layers": [1, 3, 4]}, "cannot count moe_layers"),
        (MIXTURE | {"moe_layers": [[1]]}, "moe_layers must be a list of layer numbers"),
        (MIXTURE | {"moe_layer_freq": 0}, "moe_layer_freq must be above 0"),
        (MIXTURE | {"moe_layer_freq": 2, "num_hidden_layers": 10**30}, "must be at most"),
        ({"hidden_size": "512"}, "hidden_size must be a whole number"),
        ({"num_hidden_layers": 10**30}, "must be at most"),
        ({"tie_word_embeddings": "no"}, "must be true or false"),
    ],
)
def test_a_config_that_cannot_be_counted_is_refused(change, cause):
    message = refusal(f"--hf-config - {SIZE}", json.dumps(CONFIG | change))
    assert message.startswith("error: <stdin>: ")
    assert cause in message


@pytest.mark.parametrize("flag", ["", "--hf-config", "--megatron-args", "--simai"])
@pytest.mark.parametrize(
    "content", [b"", b"\xff\x00\x01", b"[]", b"{}", b"[" * 50_000, b"(" * 50_000, b"hello"], ids=len
)
def test_other_files_are_refused(flag, content):
    assert refusal(f"{flag} - {SIZE}", content).startswith("error: <stdin>")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("flag", "text"), [("--hf-config", json.dumps(CONFIG, indent=1)), ("--simai", WORKLOAD)], ids=len
)
def test_files_as_windows_saves_them(flag, text, encoding):
    assert init(f"{flag} - {SIZE}", text.replace("\n", "\r\n").encode(encoding)) == init(f"{flag} - {SIZE}", text)


def test_a_workload_gives_its_last_micro_batch():
    spec = spec_of("--simai -", WORKLOAD)
    assert (spec["gpus"], spec["microBatches"]) == (16, 2)
    assert spec["parallelism"] == {"tensor": 2, "pipeline": 4, "expert": 1}
    assert spec["profile"] == {
        "activationSize": 5000,
        "stages": [
            {"forward": "2.5ms", "backward": "8ms", "gradientSize": 4000, "parameterSize": 2000, "optimizer": "7ms"}
        ],
    }


@pytest.mark.parametrize(
    ("dense", "experts", "expected"),
    [
        (("ALLGATHER 20", "REDUCESCATTER 40"), ("ALLGATHER_DP_EP 300", "REDUCESCATTER_DP_EP 600"), (640, 320)),
        (("NONE 0", "ALLREDUCE 40"), ("ALLGATHER_DP_EP 0", "REDUCESCATTER_DP_EP 0"), (40, None)),
        (("NONE 0", "ALLREDUCE 40"), ("ALLGATHER_DP_EP 300", "REDUCESCATTER_DP_EP 600"), (680, 300)),
        (("NONE 0", "REDUCESCATTER 40"), ("NONE 0", "NONE 0"), (40, 0)),
    ],
)
def test_a_workloads_gradient_rows_give_the_sync_and_the_gather(dense, experts, expected):
    text = WORKLOAD.replace("ALLGATHER 2000", dense[0]).replace("REDUCESCATTER 4000", dense[1])
    for number, work in enumerate(experts, 1):
        text += f"moe_grad_norm{number} -1 1 NONE 0 1 NONE 0 1 {work} 100\n"
    (stage,) = spec_of("--simai -", text.replace("\n8\n", "\n10\n"))["profile"]["stages"]
    assert (stage["gradientSize"], stage.get("parameterSize")) == expected


def test_a_workloads_all_to_alls_load_the_circuits_of_an_expert_group_that_spans_blocks():
    quiet = WORKLOAD.replace("ep: 1 pp: 4", "ep: 8 pp: 1")
    routed = quiet.replace("ALLREDUCE 64 3000000 NONE 0", "ALLTOALL_EP 50000000 3000000 ALLTOALL_EP 70000000")
    (stage,) = spec_of("--simai -", routed)["profile"]["stages"]
    assert stage["collectives"] == [
        {"group": "Expert", "kind": "AllToAll", "pass": "Forward", "size": 50_000_000},
        {"group": "Expert", "kind": "AllToAll", "pass": "Backward", "size": 70_000_000},
    ]
    without, with_them = (planned(init("--simai -", text), 8)["guaranteed"] for text in (quiet, routed))
    assert with_them["iterationSeconds"] > without["iterationSeconds"]


def test_an_old_header_needs_only_the_gpus():
    old = WORKLOAD.replace(WORKLOAD[WORKLOAD.index(" ep:") : WORKLOAD.index("\n")], "")
    assert "give --gpus" in refusal("--simai -", old)
    spec = spec_of("--simai - --gpus 8 --pipeline 2", old)
    assert (spec["microBatches"], spec["profile"]["activationSize"]) == (2, 64)
    assert "not scaled" in init("--simai - --gpus 8 --pipeline 2", old)


def test_placeholder_times_are_asked_for():
    untimed = WORKLOAD.replace(" 500000 ", " 1 ").replace(" 2000000 ", " 1 ")
    assert "placeholders; give --forward" in refusal("--simai -", untimed)
    assert spec_of("--simai - --forward 1s", untimed)["profile"]["stages"][0]["forward"] == "1s"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("\n8\n", "\n9\n", ":2: announces 9 rows"),
        ("ga: 2", "ga: 3", "not 3 micro-batches"),
        ("pp: 4", "pp: four", ":1: pp must be a number"),
        ("ALLGATHER 2000", "ALLGATHER 2,000", ":3: a size must be a number"),
        ("ALLGATHER 2000", "ALLGATHER", ":3: a row has 12 columns"),
        ("ALLGATHER", "BROADCAST", "cannot count a gradient sync"),
    ],
)
def test_a_broken_workload_is_refused(old, new, cause):
    assert cause in refusal("--simai -", WORKLOAD.replace(old, new))


LARGE = {"num_attention_heads": 64, "vocab_size": 151936, "num_hidden_layers": 94, "hidden_size": 4096, "head_dim": 128}
QWEN3_235B = LARGE | {
    "num_key_value_heads": 4,
    "num_experts": 128,
    "num_experts_per_tok": 8,
    "moe_intermediate_size": 1536,
}
LLAMA4 = {
    "model_type": "llama4_text",
    "num_hidden_layers": 48,
    "hidden_size": 5120,
    "intermediate_size": 8192,
    "intermediate_size_mlp": 16384,
    "num_attention_heads": 40,
    "num_key_value_heads": 8,
    "head_dim": 128,
    "vocab_size": 202048,
    "num_experts_per_tok": 1,
    "layer_types": ["chunked_attention", "full_attention"],
}
GPT2 = {"model_type": "gpt2", "n_layer": 12, "n_embd": 768, "n_head": 12, "vocab_size": 50257}


@pytest.mark.parametrize(
    ("config", "billions", "tolerance"),
    [
        (CONFIG | QWEN3_235B | {"model_type": "qwen3_moe"}, 235.09, 1e-4),
        (LLAMA4 | {"num_local_experts": 16}, 107.77, 1e-4),
        (LLAMA4 | {"num_local_experts": 128, "interleave_moe_layer_step": 2}, 400, 1e-2),
        # GPT-2's position table and biases, which are not counted, are 0.7% of it.
        (GPT2, 0.1244, 8e-3),
    ],
)
def test_published_shapes_plan_with_their_parameter_counts(config, billions, tolerance):
    job = init("--hf-config - --gpus 64 --tensor 4 --pipeline 4 --micro-batches 8", json.dumps(config))
    assert planned(job)["parameters"] / 1e9 == pytest.approx(billions, rel=tolerance)
