"""`deltactl init` on Megatron's training logs."""

import gzip
import os
import threading

import pytest
import yaml

from tests.cli.megatron_logs import RANK_PARAMETERS, arguments, iterations, log, parameters, prefixed
from tests.cli.running import deltactl


def init(content):
    return deltactl("init", "-", stdin=content)


def spec_of(content):
    result = init(content)
    assert result.exit_code == 0, result.stderr
    return yaml.safe_load(result.stdout)["spec"]


def test_the_arguments_give_the_job_and_the_iterations_a_comment():
    spec = spec_of(log())
    assert (spec["gpus"], spec["microBatches"], spec["parallelism"]) == (16, 8, {"tensor": 2, "pipeline": 2})
    assert (spec["model"]["layers"], spec["model"]["vocabularySize"]) == (8, 32000)
    assert not spec["model"].get("gatedFfn")
    comments = init(log()).stdout
    assert "a step takes 1.000s" in comments
    assert "deltactl profile" in comments
    assert "within 3% of the shape's" in comments


INTRUDER = "node7:11:11 [0] NCCL INFO Channel 00 : 0 1\ncpu_adam ............... [NO] ....... [OKAY]\n"
AS_SAVED = {
    "srun": prefixed(" 0: ", log()),
    "torchrun": prefixed("[default0]:", log()),
    "kubectl": prefixed("[pod/gpt-0/pytorch] 2026-01-02T03:04:05.678Z ", log()),
    "mpirun": prefixed("[1,0]<stdout>:", log()),
    "colours": prefixed("\x1b[36m(Worker pid=7)\x1b[0m ", log()).replace("\n", "\x1b[0m\n"),
    "interleaved": log().replace("\n", "\n" + INTRUDER),
    "lines run together": log().replace("False\n", "False[W socket.cpp] hm\n").replace(" 2048\n", " 2048[W] hm\n"),
    "Windows": log().replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": log().replace("\n", "\r\n").encode("utf-16"),
    "copied from a web page": log().replace(" ", "\xa0"),
    "gzip": gzip.compress(log().encode()),
    "bytes that are no text": b"\x80\xfe\n" + log().encode(),
    "a long preamble": INTRUDER * 30_000 + log(),
    "an earlier start": log(num_layers=4) + log(),
    "a later start that failed": log() + arguments(num_layers=4),
    "the last pod first": iterations() + arguments(),
    "Megatron-DeepSpeed's dense default": log(num_experts=[1]),
    "the vocabulary after the block": arguments(padded_vocab_size=None)
    + " > padded vocab (size: 31900) with 100 dummy tokens (new size: 32000)\n",
}


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_log_as_it_is_really_saved_gives_the_same_job(form):
    assert spec_of(AS_SAVED[form]) == spec_of(log())


def test_variables_that_are_not_named_as_their_options():
    assert spec_of(log(fp8="hybrid"))["model"]["precision"] == "FP8"
    assert spec_of(log(virtual_pipeline_model_parallel_size=2))["parallelism"]["virtualPipeline"] == 2
    spec = spec_of(log(virtual_pipeline_model_parallel_size=2, microbatch_group_size_per_vp_stage=4))
    assert spec["microBatchGroupSize"] == 4
    experts = spec_of(log(num_experts=8, moe_layer_freq=[0, 0, 1, 1, 1, 1, 1, 1]))["model"]
    assert (experts["experts"], experts["denseLayers"]) == (8, 2)


def test_parameter_counts_that_disagree_with_the_shape_are_a_warning():
    result = init(arguments() + parameters(RANK_PARAMETERS, 2 * RANK_PARAMETERS))
    assert result.exit_code == 0
    assert f"stage 1 has {2 * RANK_PARAMETERS:,} parameters in the log" in result.stderr


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (iterations(), "no arguments block"),
        (arguments()[:700], "cut short"),
        (arguments() + "building BERT model ...\n", "bert"),
        (gzip.compress(log().encode())[:-40], "cut short"),
    ],
    ids=["no block", "half a block", "an encoder", "half a gzip"],
)
def test_a_log_that_gives_no_job_is_refused_by_the_cause(content, cause):
    result = init(content)
    assert result.exit_code == 2
    assert cause in result.stderr


def test_a_script_that_quotes_a_log_is_still_a_script():
    options = "--num-layers 4 --hidden-size 512 --num-attention-heads 8 --seq-length 64 --global-batch-size 8"
    script = prefixed("# ", log()) + f"torchrun --nproc-per-node 8 pretrain_gpt.py {options} --vocab-size 999\n"
    assert spec_of(script)["model"]["layers"] == 4


@pytest.mark.parametrize("content", [log(), '{"model_type": "llama"}'], ids=["a log", "a config"])
def test_a_named_pipe_is_read_like_a_file(tmp_path, content):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_text, args=[content], daemon=True).start()
    flags = () if content == log() else ("--gpus", 16, "--micro-batches", 8)
    result = deltactl("init", tmp_path / "pipe", *flags)
    assert result.exit_code == 0, result.stderr
    assert result.stdout == deltactl("init", "-", *flags, stdin=content).stdout
