"""`deltactl init FILE`: finding the format, Megatron's options as YAML, and NeMo's and torchtitan's recipes."""

import json
import os
from pathlib import Path

import pytest
import yaml

from tests.cli.test_init import CONFIG, SIZE, WORKLOAD, init, planned, refusal, run, spec_of

INPUTS = Path(__file__).parent / "inputs"
OPTIONS = (INPUTS / "options-as-yaml.yaml").read_text()
NEMO = (INPUTS / "nemo-recipe.yaml").read_text() + "  override_vocab_size: 51200\n"
TITAN = (INPUTS / "torchtitan-recipe.toml").read_text()
LOG = (INPUTS / "training-log.txt").read_text()
PIPED = "- --gpus 64 -- --parallelism.pipeline_parallel_degree 4 --model.flavor 8B"


def fields_of(flags, text, expected):
    spec = spec_of(flags, text)
    for part in ("model", "parallelism"):
        spec |= spec.get(part, {})
    return {name: spec.get(name) for name in expected}


def warnings_of(flags, text):
    result = run(f"init {flags}", text)
    assert result.exit_code == 0, result.stderr
    return result.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text", [OPTIONS, NEMO, TITAN, LOG, WORKLOAD, json.dumps(CONFIG, indent=1)], ids=lambda text: text[:8]
)
def test_a_file_is_known_by_its_content_however_it_is_saved(text, encoding, tmp_path):
    flags = "--gpus 128 --micro-batches 8"
    saved = text.replace("\n", "\r\n").encode(encoding)
    (tmp_path / "file").write_bytes(saved)
    assert init(f"{tmp_path / 'file'} {flags}") == init(f"- {flags}", saved) == init(f"- {flags}", text)


def test_a_pipe_with_a_name_is_read_once():
    reader, writer = os.pipe()
    os.write(writer, NEMO.encode())
    os.close(writer)
    assert init(f"/dev/fd/{reader}") == init("-", NEMO)
    os.close(reader)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{\n "pipe-parallel-size": 1,\n "num-layers": 2,\n}', "GPT-NeoX"),
        ("from megatron.bridge.recipes.llama import llama3_8b_pretrain_config\n", "Megatron-Bridge"),
        ("model:\n  seq_length: 8\ntrain:\n  global_batch_size: 8\n", "Megatron-Bridge"),
        ('"""A recipe."""\nimport nemo_run as run\n', "NeMo 2"),
        ("model_name_or_path: x\nfinetuning_type: full\n", "LLaMA-Factory"),
        ("base_model: x\nmicro_batch_size: 1\n", "Axolotl"),
        ("compute_environment: LOCAL_MACHINE\n", "Accelerate"),
        ("base_emb_dim: 2048\n", "MaxText"),
        ("parallelism:\n  pp_engine: 1f1b\n", "nanotron"),
        ("#!/bin/bash\npython deepy.py train.py configs/20B.yml\n", "starts GPT-NeoX"),
        ("language_model:\n  num_layers: 2\n", "--yaml-cfg"),
    ],
)
def test_a_well_known_format_is_refused_by_name(text, cause):
    message = refusal("-", text)
    assert cause in message
    assert "--gpus" in message


@pytest.mark.parametrize("text", ["hello", "a: 1", '{"a": 1}', '[project]\nname = "x --some-thing"'])
def test_an_unknown_format_is_told_what_is_read(text):
    assert "torchtitan TOML" in refusal("-", text)


def test_a_script_with_no_sign_of_a_shell_is_known_by_its_name(tmp_path):
    (tmp_path / "run.sh").write_text("bash other.sh 4\n")
    assert "found no Megatron arguments" in refusal(str(tmp_path / "run.sh"))


def test_a_deepspeed_json_alone_asks_for_its_script():
    assert "give the script" in refusal(str(INPUTS / "deepspeed-engine.json"))


def test_variables_that_a_format_has_no_use_for_are_reported():
    assert "no effect" in warnings_of(f"- {SIZE} --env A=1", json.dumps(CONFIG))


def test_options_take_variables_from_the_flags_then_the_file_then_their_default():
    text = OPTIONS.replace("size: 2\n", "size: ${TP}\n").replace("size: 4\n", "size: ${PP:-8}\n")
    assert "--tensor-model-parallel-size needs the variable TP" in refusal("- --gpus 64", text)
    text = text.replace("ENV_VARS:", "ENV_VARS:\n  TP: 4")
    assert spec_of("- --gpus 64", text)["parallelism"] == {"tensor": 4, "pipeline": 8}
    assert spec_of("- --gpus 64 --env TP=1 --env PP=2", text)["parallelism"] == {"tensor": 1, "pipeline": 2}


def test_a_switch_that_hangs_on_a_variable_is_not_guessed():
    text = OPTIONS + "  --sequence-parallel: ${SP}\n"
    assert "needs the variable SP" in refusal("- --gpus 64", text)
    for value in (True, False):
        assert spec_of(f"- --gpus 64 --env SP={value}", text)["model"]["sequenceParallel"] is value


def test_the_last_value_of_an_option_counts():
    text = OPTIONS + "  --num-layers: 16\n"
    assert spec_of("- --gpus 64", text)["model"]["layers"] == 16
    assert "--num-layers is on lines 6 and 15" in warnings_of("- --gpus 64", text)
    assert spec_of("- --gpus 64 -- --num-layers 8", text)["model"]["layers"] == 8


def test_a_containers_arguments_are_read_without_their_manifest():
    words = [f"  - {key} {value}" for key, value in yaml.safe_load(OPTIONS)["MODEL_ARGS"].items() if value is not False]
    text = "\n".join(["args:", *words]).replace(" True", "")
    assert spec_of("- --gpus 64", text) == spec_of("- --gpus 64", OPTIONS)


def test_options_need_neither_a_section_nor_hyphens():
    bare = {key[2:].replace("-", "_"): value for key, value in yaml.safe_load(OPTIONS)["MODEL_ARGS"].items()}
    assert spec_of("- --gpus 64", yaml.safe_dump(bare)) == spec_of("--megatron-args - --gpus 64", OPTIONS)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("", {"gpusPerPod": 8, "distributedOptimizer": True, "overlapGradientSync": True, "tiedEmbeddings": True}),
        ("trainer.num_nodes=8", {"gpus": 64, "microBatches": 128}),
        ("model.optim.name=fused_adam", {"distributedOptimizer": False, "overlapGradientSync": False}),
        ("model.optim.grad_sync_dtype=bf16", {"gradientPrecision": "BF16"}),
        ("model.optim.overlap_param_sync=true", {"overlapParameterGather": True}),
        ("model.activation=fast-swiglu model.fp8=True", {"gatedFfn": True, "precision": "FP8"}),
        ("model.activations_checkpoint_granularity=full", {"recompute": True}),
        ("model.virtual_pipeline_model_parallel_size=3", {"virtualPipeline": 3}),
        ("model.fsdp=true model.pipeline_model_parallel_size=1", {"shard": 32}),
        ("model.num_moe_experts=8 model.moe_router_topk=1", {"experts": 8, "expertsPerToken": 1}),
        ("model.ffn_hidden_size=${multiply:3,${.hidden_size}}", {"ffnSize": 18432}),
        ("model.data.seq_length=${..hidden_size}", {"sequenceLength": 6144}),
        ("model.num_layers=${training.trainer.num_nodes}", {"layers": 16}),
        ("trainer.num_nodes=${oc.env:NODES} trainer.devices=${oc.env:EACH,4}", {"gpus": 16}),
    ],
)
def test_a_nemo_recipes_settings(overrides, expected):
    assert fields_of(f"- --env NODES=4 -- {overrides}", NEMO, expected) == expected


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("model.num_layers=${model.num_layers}", "in a circle"),
        ("model.num_layers=${depth}", 'model.num_layers refers to "depth"'),
        ("model.num_layers=???", "left open"),
        ("model.num_layers=many", "model.num_layers must be a whole number"),
        ("model.override_vocab_size=null", "give --vocabulary-size"),
        ("model.encoder.num_layers=2", "an encoder-decoder model"),
        ("model.peft.peft_scheme=lora", "model.peft.peft_scheme"),
        ("model.fsdp=true model.fsdp_sharding_strategy=grad", "model.fsdp_sharding_strategy"),
        ("model.standalone_embedding_stage=true", "model.layersPerStage"),
        ("model.fp8=maybe", "true or false"),
        ("trainer.precision=32", "trainer.precision"),
        ("4", "must be an override"),
    ],
)
def test_what_a_nemo_recipe_is_refused_for(overrides, cause):
    assert cause in refusal(f"- -- {overrides}", NEMO)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (NEMO + "  ring_pipeline: true\n", "model.ring_pipeline"),
        (NEMO + "  cpu_offloading: true\n", "model.cpu_offloading"),
        (NEMO.replace("distributed_fused_adam", "muon"), "muon"),
        (NEMO + "defaults: [base_model_config]\n", "base_model_config"),
        (TITAN + "ring_degree = 2\n", "parallelism.ring_degree"),
        (OPTIONS + "  --use-ring-pipeline: true\n", "--use-ring-pipeline"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_setting_that_is_not_used_is_named_twice(text, name):
    result = run("init - --gpus 128", text)
    assert name in result.stderr
    assert name in result.stdout.replace("\n# ", "")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("- --gpus 64", {"shard": 4, "microBatchSize": 8, "microBatches": 1}),
        ("- -- --parallelism.data_parallel_shard_degree=4", {"gpus": 64, "shard": 4}),
        ("- --gpus 16", {"shard": None, "distributedOptimizer": False}),
        ("- --gpus 64 -- --training.global_batch_size 256", {"microBatchSize": 8, "microBatches": 4}),
        ("- --gpus 64 -- --activation-checkpoint.mode full", {"recompute": True}),
        ("- --gpus 64 -- --model.converters=[quantize.linear.float8]", {"precision": "FP8"}),
        ("- --gpus 64 -- --training.batch_size=2 --training.tensor_parallel_degree=4", {"tensor": 4, "shard": 8}),
        (PIPED, {"microBatchSize": 1, "microBatches": 8, "schedule": "1F1B", "layersPerStage": [8, 9, 8, 7]}),
        (f"{PIPED} --parallelism.pipeline_parallel_microbatch_size 2", {"microBatchSize": 2, "microBatches": 4}),
        (
            f"{PIPED} --parallelism.data_parallel_replicate_degree 1",
            {"shard": None, "distributedOptimizer": True},
        ),
        (
            f"{PIPED} --parallelism.pipeline_parallel_schedule Interleaved1F1B",
            {"virtualPipeline": 2, "layersPerStage": [8, 9, 8, 7]},
        ),
        (
            f"{PIPED} --parallelism.pipeline_parallel_schedule ZBVZeroBubble",
            {"schedule": "ZBVZeroBubble", "layersPerStage": [7, 9, 8, 8]},
        ),
        (
            f"{PIPED} --experimental.pipeline_parallel_split_points layers.2,layers.12,layers.22",
            {"layersPerStage": [2, 10, 10, 10]},
        ),
    ],
)
def test_a_torchtitan_recipes_settings(flags, expected):
    assert fields_of(flags, TITAN, expected) == expected


@pytest.mark.parametrize(
    ("name", "flavor", "billions"),
    [
        ("llama3", "405B", 405.85),
        ("llama4", "17bx128e_irope", 400.7),
        ("deepseek_v3", "16B", 15.71),
        ("deepseek_v3", "671B", 671.03),
        ("qwen3", "0.6B", 0.596),
        ("qwen3", "235B-A22B", 235.09),
        ("gpt_oss", "120b", 116.83),
    ],
)
def test_a_flavor_plans_with_its_published_parameters(name, flavor, billions):
    job = init("- --gpus 32", f'[model]\nname = "{name}"\nflavor = "{flavor}"')
    assert planned(job)["parameters"] / 1e9 == pytest.approx(billions, rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-", "give --gpus"),
        ("- --gpus 24", "no multiple of parallelism.data_parallel_replicate_degree"),
        ("- --gpus 64 -- --model.flavor 9B", 'model.flavor "9B" is none of'),
        ("- --gpus 64 -- --model.name flux", 'model.name "flux"'),
        ("- --gpus 64 -- --fault_tolerance.enable", "fault_tolerance.enable"),
        ("- --gpus 64 -- --training.mixed_precision_param float32", "training.mixed_precision_param"),
        (f"{PIPED} --parallelism.pipeline_parallel_schedule Ring", 'pipeline_parallel_schedule "Ring"'),
        (f"{PIPED} --parallelism.pipeline_parallel_schedule_csv a.csv", "--set scheduleTable"),
        (f"{PIPED} --parallelism.pipeline_parallel_microbatch_size 3", "does not divide"),
        (f"{PIPED} --parallelism.pipeline_parallel_layers_per_stage 7", "5 chunks"),
    ],
)
def test_what_a_torchtitan_recipe_is_refused_for(flags, cause):
    assert cause in refusal(flags, TITAN)


def test_flags_stand_in_for_a_flavor_that_is_not_known():
    flags = "- --gpus 64 --set model.preset=llama-3.1-8b -- --model.flavor mine"
    assert spec_of(flags, TITAN)["model"]["preset"] == "llama-3.1-8b"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TITAN.replace('"70B"', "70B"), "not valid TOML"),
        (TITAN + "a." * 5000 + "b = 1", "nested too deeply"),
        ("// Mine\n" + json.dumps(CONFIG, indent=1), "JSON has no comments"),
        (NEMO.replace("  devices", "\tdevices"), "indent with spaces"),
        (OPTIONS.replace("layers: ", "layers:\xa0"), ":6: replace the no-break space"),
        (OPTIONS.replace("--swiglu", "\u2013swiglu"), "plain text"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_broken_recipe_is_refused_in_its_own_terms(text, cause):
    assert cause in refusal("- --gpus 64", text)
