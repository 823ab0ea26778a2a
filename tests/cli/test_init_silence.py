"""`deltactl init` on inputs that are easy to misread without a word: each is read right, warned of or refused."""

import json

import pytest

from tests.cli.test_init import CONFIG, SIZE, refusal, spec_of
from tests.cli.test_init_recipes import NEMO, TITAN, fields_of, warnings_of
from tests.cli.test_init_scripts import MODEL, TRAIN, WITH_TENSOR, init, tensor_of

LAUNCH = f"torchrun --nnodes 2 --nproc_per_node 8 {TRAIN}"
SPLIT = "--tensor-model-parallel-size 2 --pipeline-model-parallel-size 2"


@pytest.mark.parametrize("before", ["--log-throughput", "--deepspeed", "--mock_data", "--enable-msc", "--lr=1e-4"])
def test_a_variable_after_a_switch_holds_further_arguments(before):
    assert "further arguments in $MORE" in warnings_of("-", f"{LAUNCH} {SPLIT} {before} $MORE")
    assert "give --tensor" in refusal("-", f"{LAUNCH} {before} $MORE")


@pytest.mark.parametrize("before", ["--data-path", "--no-rope-freq"])
def test_a_variable_after_another_option_is_its_value(before):
    assert "further arguments" not in warnings_of("-", f"{LAUNCH} {before} $MORE")


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ("-tp 4", "Unknown, and left out: -tp."),
        ("--lr 1 -tensor-model-parallel-size=4", "Unknown, and left out: -tensor-model-parallel-size=4"),
        ("--sequence-parallel false", "--sequence-parallel takes no value"),
        ("--swiglu=0", "--swiglu takes no value"),
        ("--num-query-groups 4", "without --group-query-attention"),
        ("--data-parallel-sharding-strategy optim_grads_params", "without --use-megatron-fsdp"),
        ("--recompute-method uniform", "without --recompute-granularity"),
    ],
)
def test_an_option_that_does_not_do_what_it_seems_to_is_named(options, warning):
    assert warning in warnings_of("-", f"{LAUNCH} {options}")


def test_an_unknown_setting_that_is_turned_off_is_named():
    text = "num_layers: 2\nhidden_size: 64\nnum_attention_heads: 2\nseq_length: 8\nmicro_batch_size: 1\n"
    warnings = warnings_of(f"- {SIZE}", text + "tie_weights: false\nswiglu: false\n")
    assert "Unknown, and left out: --tie-weights." in warnings


def test_shared_experts_are_counted_in_the_default_width():
    options = f"{MODEL} --swiglu --num-experts 8 --moe-shared-expert-intermediate-size {2 * 2688}"
    assert spec_of("- --gpus 8", options)["model"]["sharedExperts"] == 2


@pytest.mark.parametrize(
    ("lines", "tensor"),
    [
        ("TP=2; if [ -f split.env ]; then source split.env; fi", 4),
        ("TP=2; [[ -r split.env ]] && . ./split.env", 4),
        ("if test ! -e split.env; then TP=2; else source split.env; fi", 4),
        ("TP=2\nPP=1 TP=4\nmkdir out", 4),
        ("TP=2\nPP=1 TP=4  # Large.\n\nCP=1 EP=1\nX=1", 4),
        ("if [[ a == b ]]; then PP=1 TP=2\nelif true; then PP=1 TP=4\nelse PP=1 TP=8\nfi", 4),
        ("case b in\na) PP=1 TP=2\n;;\nb) PP=1 TP=4\n;;\nesac", 4),
        ("TP=2\nPP=1 TP=4 \\\nmkdir out", 2),
        ("TP=2\nPP=1 TP=4 \\\n\nmkdir out", 4),
        ("TP=2; large() { TP=4; }; large | tee log", 2),
        ("TP=2; large() { TP=4; }\nlarge &\nwait", 2),
        ("TP=2; echo | { TP=4; }", 2),
    ],
)
def test_a_script_goes_the_way_that_bash_would(tmp_path, lines, tensor):
    (tmp_path / "split.env").write_text("TP=4\n")
    assert tensor_of(init(tmp_path, f"{lines}\n{WITH_TENSOR}")) == tensor


def test_a_file_that_is_not_at_hand_may_exist():
    assert "give --tensor" in refusal("-", f"TP=2; [ -f /site/big ] && TP=4\n{WITH_TENSOR}")


@pytest.mark.parametrize("line", ['eval "$(python settings.py)"', "export $(xargs < .env)"])
def test_settings_from_a_command_are_warned_of(line):
    assert "takes settings from elsewhere" in warnings_of("-", f"TP=2\n{line}\n{WITH_TENSOR}")


@pytest.mark.parametrize("change", ["sed -i s/1/3/ ds.json", "cp /site/zero3.json ds.json"])
def test_a_file_that_the_script_changes_is_not_read_from_the_disk(tmp_path, change):
    (tmp_path / "ds.json").write_text('{"zero_optimization": {"stage": 1}}')
    result = init(tmp_path, f"{change}\n{LAUNCH} --deepspeed --deepspeed_config ds.json")
    assert "ds.json was not read" in result.stderr


def test_sbatch_stops_reading_at_the_first_command():
    script = f"#!/bin/bash\n#SBATCH --nodes=8 --gres=gpu:8\n\nset -x\n#SBATCH --nodes=2\nsrun python {TRAIN}"
    assert spec_of("-", script)["gpus"] == 64


def test_a_gate_does_not_narrow_nemos_default_network():
    recipe = NEMO.replace("ffn_hidden_size: 24576", "activation: fast-swiglu")
    recipe += "  num_moe_experts: 8\n  moe_shared_expert_intermediate_size: 24576\n"
    expected = {"ffnSize": 4 * 6144, "gatedFfn": True, "sharedExperts": 1}
    assert fields_of("-", recipe, expected) == expected


def test_fsdp_under_a_pipeline_says_what_it_is_counted_as():
    recipe = TITAN.replace("pipeline_parallel_degree = 1", "pipeline_parallel_degree = 4").replace("= 2\n", "= 1\n")
    assert "give --shard 16" in warnings_of("- --gpus 512", recipe)
    assert spec_of("- --gpus 512 --shard 16", recipe)["parallelism"]["shard"] == 16


def test_a_variable_has_no_effect_on_toml():
    assert "--env has no effect" in warnings_of("- --gpus 512 --env NGPU=8", TITAN)


@pytest.mark.parametrize(
    ("fields", "warning"),
    [
        ({"num_nextn_predict_layers": 1}, "Multi-token prediction"),
        ({"sliding_window": 512}, "Sliding-window"),
        ({"model_type": "novel", "num_shared_layers": 2, "num_memory_heads": 4}, "num_shared_layers, num_memory_heads"),
        ({"model_type": "novel", "depth_decoder_config": {"num_layers": 2}}, "depth_decoder_config"),
    ],
)
def test_what_a_config_has_and_the_job_lacks_is_on_standard_error(fields, warning):
    assert warning in warnings_of(f"- {SIZE}", json.dumps(CONFIG | fields))


def test_bitnet_has_a_gate_whatever_its_activation():
    config = CONFIG | {"model_type": "bitnet", "hidden_act": "relu2"}
    assert spec_of(f"- {SIZE}", json.dumps(config))["model"]["gatedFfn"] is True


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{{- if .Values.on }}\napiVersion: batch/v1\nkind: Job\nargs: --num-layers 2\n{{- end }}\n", "helm template"),
        ("apiVersion: batch/v1\nkind: Job\nmetadata:\n  name: '{{ .Release.Name }}'\n", "helm template"),
        ('{\n "num_layers": 2,\n "train_micro_batch_size_per_gpu": 4\n}', "GPT-NeoX"),
        ("model:\n  tensor_model_parallel_size: 2\nscheduler:\n  lr_warmup_iters: 3\n", "Megatron-Bridge"),
        (json.dumps(CONFIG | {"model_type": "jetmoe"}), "experts in its attention"),
    ],
)
def test_a_refusal_names_what_the_file_is(text, cause):
    assert cause in refusal(f"- {SIZE}", text)
