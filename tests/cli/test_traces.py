"""Reading profiler traces. These are generated, in the form that PyTorch writes, so that the right times are known."""

import gzip
import itertools
import json
import random
import re

import pytest

from delta_operator.api.job import TrainingJob
from delta_operator.importers.runs import trace_json
from delta_operator.importers.runs.streaming import UnreadableRun, unwatched
from delta_operator.importers.runs.traces import is_trace, measure
from tests.cli.running import deltactl

MAIN, AUTOGRAD, GLOO = 1, 2, 3
BACKWARD = "autograd::engine::evaluate_function: MmBackward0"
OPTIMIZER = "Optimizer.step#AdamW.step"
MEGATRON = {"gpus": 8, "parallelism": {"tensor": 2, "pipeline": 2}, "gpusPerPod": 2}


def job_with(**fields):
    profile = {"activationSize": 1, "stages": [{"forward": "1s", "backward": "2s", "gradientSize": 1}]}
    spec = {"fabric": "main", "microBatches": 2, "profile": profile} | fields
    return TrainingJob.model_validate({"metadata": {"name": "job"}, "spec": spec})


class Recording:
    """Times are milliseconds. The host launches in no time to speak of, so it runs far ahead of the GPU."""

    def __init__(self):
        self.events = []
        self.host = 1000.0
        self.gpu = 1000.0
        self._correlations = itertools.count(1)

    def span(self, name, start, end, thread=MAIN, category="cpu_op", **arguments):
        times = {"ts": start * 1000, "dur": (end - start) * 1000}
        self.events.append({"ph": "X", "cat": category, "name": name, "tid": thread, **times, "args": arguments})

    def kernel(self, milliseconds, inside="aten::mm", name="gemm", beside=False, **arguments):
        thread = AUTOGRAD if inside == BACKWARD else MAIN
        correlation = next(self._correlations)
        self.span(inside, self.host, self.host + 0.004, thread, **arguments)
        launch = self.host + 0.002
        self.span("cudaLaunchKernel", launch, launch + 0.001, thread, "cuda_runtime", correlation=correlation)
        self.host += 0.005
        self.span(name, self.gpu, self.gpu + milliseconds, 7, "kernel", correlation=correlation)
        self.gpu += 0 if beside else milliseconds

    def collective(self, milliseconds, name, ranks, elements, gathered=None, beside=False):
        arguments = {"Collective name": name, "Process Group Ranks": str(ranks), "Group size": len(ranks)}
        arguments |= {"In msg nelems": elements, "Out msg nelems": gathered or elements, "dtype": "BFloat16"}
        self.kernel(milliseconds, "record_param_comms", "ncclDevKernel_Generic", beside, **arguments)

    def steps(self, count=3):
        for number in range(count):
            began = self.host
            yield number
            self.host = self.gpu = max(self.host, self.gpu)
            self.span(f"ProfilerStep#{number}", began, self.host, category="user_annotation")
            self.span(f"ProfilerStep#{number}", began + 1, self.host, 7, "gpu_user_annotation")

    def work(self, name, milliseconds, thread=MAIN):
        self.span(name, self.host, self.host + milliseconds, thread)
        self.host += milliseconds

    def trace(self, rank=0, world_size=8, backend="nccl"):
        info = {"backend": backend, "rank": rank, "world_size": world_size}
        return {"schemaVersion": 1, "distributedInfo": info, "traceEvents": self.events}


def megatron(forward=10, slow_step=None, steps=3):
    """Rank 0 of MEGATRON. Nothing marks its passes."""
    run = Recording()
    for number in run.steps(steps):
        for _ in range(2):
            run.kernel(forward * (5 if number == slow_step else 1))
            run.collective(1, "allreduce", [0, 1], 4000)
            run.collective(30, "send", [0, 4], 500)
            run.kernel(20, BACKWARD)
        run.collective(50, "_reduce_scatter_base", [0, 2], 8000, gathered=4000)
        run.collective(9, "allreduce", [0, 1, 4, 5], 1)
        run.kernel(1, "aten::_foreach_norm")
        run.kernel(4, OPTIMIZER)
        run.collective(25, "allgather_into_tensor_coalesced", [0, 2], 2000, gathered=4000)
    return run


@pytest.fixture
def read(tmp_path):
    def read(*traces, **fields):
        files = []
        for number, trace in enumerate(traces):
            path = tmp_path / f"{number}.json"
            path.write_bytes(trace if isinstance(trace, bytes) else json.dumps(trace).encode())
            files.append(str(path))
        return measure(files, job_with(**(fields or MEGATRON)), unwatched)

    return read


def milliseconds(stage):
    return [round(1000 * max(times), 1) for times in (stage.forward, stage.backward, stage.optimizer)]


def test_waits_are_taken_out_but_the_tensor_groups_time_stays(read):
    measured = read(megatron().trace())
    stage = measured.stages[0]
    assert milliseconds(stage) == [11, 20, 5]
    assert measured.step_seconds == pytest.approx([0.211, 0.211])
    assert (stage.activation_bytes, stage.gradient_bytes, stage.parameter_bytes) == (1000, 16000, 8000)
    assert (stage.weight_backward, stage.collectives, measured.warnings) == ([], None, [])


def test_a_slow_host_counts_and_a_hidden_transfer_changes_nothing(read):
    run = Recording()
    for _ in run.steps():
        for _ in range(2):
            run.kernel(4)
            run.gpu += 2
            run.kernel(4)
            run.collective(15, "allreduce", [0, 1], 1000, beside=True)
            run.kernel(20, BACKWARD)
        run.kernel(3, OPTIMIZER)
        run.gpu += 7
    stage = read(run.trace(world_size=2), gpus=2, gpusPerPod=1).stages[0]
    assert milliseconds(stage) == [10, 20, 10]
    assert (stage.gradient_bytes, stage.parameter_bytes) == (4000, None)


@pytest.mark.parametrize(("second_block", "forward"), [("b0", 16), ("b1", 10)])
def test_a_wide_groups_time_stays_only_if_it_lay_in_one_block(read, second_block, forward):
    run = Recording()
    for _ in run.steps():
        for _ in range(2):
            run.collective(4, "_allgather_base", [0, 1], 500, gathered=1000)
            run.collective(2, "all_to_allv", [0, 1], 300)
            run.kernel(10)
            run.kernel(20, BACKWARD)
    placement = {"replicas": [{"blocks": ["b0"]}, {"blocks": [second_block]}]}
    stage = read(run.trace(world_size=2), gpus=2, parallelism={"shard": 2, "expert": 2}, placement=placement).stages[0]
    assert milliseconds(stage) == [forward, 20, 0]
    found = [(each.group, each.kind, each.pass_, each.size) for each in stage.collectives]
    assert found == [("Expert", "AllToAll", "Forward", 600), ("Shard", "AllGather", "Forward", 2000)]


def test_a_shortened_list_of_ranks_is_the_whole_group(read):
    run = Recording()
    for _ in run.steps():
        run.kernel(20, BACKWARD)
        run.collective(50, "allreduce", list(range(0, 128, 2)), 1000)
    text = json.dumps(run.trace(world_size=128)).replace(str(list(range(0, 128, 2))), "[0, 2, 4, ..., 126]")
    stage = read(text.encode(), gpus=128, parallelism={"tensor": 2}).stages[0]
    assert (stage.gradient_bytes, max(stage.optimizer)) == (2000, 0)


def test_unnamed_groups_get_a_warning_and_no_sizes(read):
    trace = megatron().trace()
    for event in trace["traceEvents"]:
        if event["name"] == "record_param_comms":
            event["args"] = {}
    measured = read(trace)
    assert milliseconds(measured.stages[0]) == [10, 20, 5]
    assert measured.stages[0].gradient_bytes is None
    assert "does not name its collectives' groups" in measured.warnings[0]


def pipelined_on_cpu():
    run = Recording()
    for _ in run.steps():
        for micro_batch in range(2):
            posted = run.host
            run.work("c10d::recv_", 0.01)
            run.work("aten::mm", 4)
            run.host += 30
            run.span("gloo:recv", posted, run.host, category="user_annotation")
            run.work(f"PP:0F{micro_batch}", 6)
            # This one ends behind the arithmetic, and holds nothing up.
            run.span("gloo:all_reduce", run.host, run.host + 9, GLOO, "user_annotation")
            run.span(f"PP:0I{micro_batch}", run.host, run.host + 12)
            run.work("aten::mm", 12)
            run.span(f"PP:0W{micro_batch}", run.host, run.host + 8)
            run.work(BACKWARD, 8)
        shapes = {"Input Dims": [[10, 100]], "Input type": ["float"]}
        run.span("gloo:all_reduce", run.host, run.host + 40, GLOO, "user_annotation", **shapes)
        run.host += 40
        run.work(OPTIMIZER, 3)
    return run.trace(world_size=4, backend="gloo")


def test_on_a_cpu_only_the_idle_end_of_a_transfer_is_a_wait(read):
    stage = read(pipelined_on_cpu(), gpus=4, parallelism={"pipeline": 2}).stages[0]
    assert milliseconds(stage) == [10, 20, 3]
    assert stage.weight_backward == pytest.approx([0.008, 0.008])
    assert stage.gradient_bytes == 4000


@pytest.mark.parametrize(("order", "stage"), [("tp-dp-pp", 0), ("tp-pp-dp", 1)])
def test_a_ranks_stage_follows_the_rank_order(read, order, stage):
    assert list(read(megatron().trace(rank=2), **MEGATRON, rankOrder=order).stages) == [stage]


def test_the_busiest_rank_stands_for_its_stage(read):
    measured = read(megatron(10).trace(0), megatron(13).trace(1), megatron(12).trace(2), megatron(7).trace(4))
    assert {number: milliseconds(stage)[0] for number, stage in measured.stages.items()} == {0: 14, 1: 8}


def test_the_first_step_an_outlier_and_an_empty_last_one_are_left_out(read):
    run = megatron(slow_step=3, steps=6)
    run.span("ProfilerStep#6", run.host, run.host + 0.1, category="user_annotation")
    measured = read(run.trace())
    assert measured.stages[0].forward == pytest.approx([0.011] * 4)
    assert "in 4 of their 6 steps" in measured.notes[0]


def shuffled(trace):
    events = random.Random(1).sample(trace["traceEvents"], len(trace["traceEvents"]))
    return json.dumps({"traceEvents": events, "distributedInfo": trace["distributedInfo"], "x": 1234.5}).encode()


SAVED = {
    "shuffled, with the rank last": shuffled,
    "gzip": lambda trace: gzip.compress(json.dumps(trace).encode()),
    "PowerShell": lambda trace: json.dumps(trace, indent=4).replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark": lambda trace: json.dumps(trace).encode("utf-8-sig"),
    "raw bytes in a name": lambda trace: json.dumps(trace).encode().replace(b"gemm", b"ge\t\xffmm"),
    "whole numbers with a point": lambda trace: json.dumps(json.loads(json.dumps(trace), parse_int=float)).encode(),
    "numbers as text": lambda trace: json.dumps(json.loads(json.dumps(trace), parse_int=str, parse_float=str)).encode(),
    "trailing comma": lambda trace: json.dumps(trace).encode().replace(b"}]}", b"},]}"),
}


@pytest.mark.parametrize("saved", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("window", [7, 2**20])
def test_however_it_is_saved_and_read_the_result_is_the_same(read, monkeypatch, saved, window):
    trace = megatron().trace()
    clean = read(trace)
    monkeypatch.setattr(trace_json, "_READ_CHARACTERS", window)
    assert read(saved(trace)) == clean


def without(word):
    trace = megatron().trace()
    return trace | {"traceEvents": [each for each in trace["traceEvents"] if word not in each["name"] + each["cat"]]}


def with_event(event):
    return megatron().trace() | {"traceEvents": [event]}


WHOLE = json.dumps(megatron().trace(), indent=1).encode()
KERNEL = {"ph": "X", "cat": "kernel", "name": "gemm", "ts": 1, "dur": 1}
REFUSED = [
    (gzip.compress(WHOLE)[:-40], "gzip file is cut short"),
    (WHOLE.replace(b'"X",', b'"X" ', 1), "not valid JSON at line 11"),
    (WHOLE + WHOLE, "give each trace as its own file"),
    (b"[]", "not a PyTorch profiler trace"),
    (b'{"a":' + b"[" * 10**5, "too deep"),
    ({"model_type": "llama"}, "has no traceEvents"),
    (megatron().trace(world_size=64), "a run of 64 ranks, but the job has 8 GPUs"),
    (megatron().trace(rank="first"), "not a number"),
    (megatron().trace(rank=8), "ranks are 0 to 7"),
    ({"traceEvents": megatron().events}, "no rank in distributedInfo"),
    (without("ProfilerStep"), "no ProfilerStep spans"),
    (without("autograd"), "no backward pass"),
    (without("kernel"), "add ProfilerActivity.CUDA"),
    (without("cudaLaunch"), "no work that can be joined"),
    (with_event(7), "event 1 of traceEvents"),
    (with_event(KERNEL | {"ts": "soon"}), "event 1 of traceEvents"),
    (with_event(KERNEL | {"ts": float("nan")}), "not finite"),
    (with_event({"ph": "X", "cat": "kernel"}), "has no 'name'"),
    (with_event(KERNEL | {"args": {"correlation": 10**30}}), "too large"),
]


@pytest.mark.parametrize(("trace", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_a_refusal_names_the_file_and_the_cause(read, trace, cause):
    with pytest.raises(UnreadableRun, match=cause) as refusal:
        read(trace)
    assert refusal.value.file.endswith("0.json")


def test_a_trace_that_is_cut_anywhere_says_so(read):
    for length in [*range(1, 300), len(WHOLE) - 1]:
        with pytest.raises(UnreadableRun, match="cut short"):
            read(WHOLE[:length])


def test_traces_that_do_not_fit_together_or_the_job_are_refused(read):
    with pytest.raises(UnreadableRun, match="repeats step 0 of rank 0"):
        read(WHOLE, WHOLE)
    with pytest.raises(UnreadableRun, match="2 micro-batches in a step, but the job has 8"):
        read(pipelined_on_cpu(), gpus=4, parallelism={"pipeline": 2}, microBatches=8)


def test_steps_that_are_only_micro_batches_are_refused(read):
    run = Recording()
    for number in run.steps(4):
        run.kernel(20, BACKWARD)
        if number % 2:
            run.kernel(3, OPTIMIZER)
    with pytest.raises(UnreadableRun, match="once for each iteration"):
        read(run.trace())


def test_a_trace_is_told_from_a_log_and_from_other_json():
    assert is_trace(WHOLE[:200].decode())
    assert not is_trace('{"model_type": "llama"}')
    assert not is_trace('using world size: 8\n{"traceEvents": []}')


def test_a_kernel_whose_launch_was_not_recorded_goes_with_the_one_before(read):
    """Some versions record no launch through the driver, as of Triton's kernels."""
    run = Recording()
    for _ in run.steps():
        for _ in range(2):
            for inside, known, lost in (("aten::mm", 4, 6), (BACKWARD, 8, 12)):
                run.kernel(known, inside)
                run.span("triton_fused", run.gpu, run.gpu + lost, 7, "kernel", correlation=0)
                run.gpu += lost
        run.kernel(3, OPTIMIZER)
    assert milliseconds(read(run.trace(world_size=2), gpus=2).stages[0]) == [10, 20, 3]


def test_steps_with_no_optimizer_may_be_micro_batches(read):
    assert "once for each iteration" in read(without("Optimizer")).warnings[0]
    assert read(without("Optimizer"), **MEGATRON, microBatches=1).warnings == []


@pytest.mark.parametrize(("group", "kind", "size"), [("expert", "AllToAll", 600), ("context", "AllGather", 1200)])
def test_a_group_may_do_its_work_by_sends(read, group, kind, size):
    run = Recording()
    for _ in run.steps():
        for _ in range(2):
            run.collective(2, "send", [0, 1], 300)
            run.kernel(20, BACKWARD)
    (found,) = read(run.trace(world_size=2), gpus=2, parallelism={group: 2}).stages[0].collectives
    assert (found.group.lower(), found.kind, found.size) == (group, kind, size)


@pytest.mark.parametrize(
    ("fields", "gpus", "operation"),
    [
        ({}, 8, "allreduce"),
        ({"gpusPerPod": 8}, 8, "allreduce"),
        ({"gpusPerPod": 4}, 8, "allreduce"),
        ({"gpusPerPod": 8, "parallelism": {"shard": 16}}, 16, "_reduce_scatter_base"),
    ],
)
def test_with_no_placement_a_collective_is_counted_once(tmp_path, fields, gpus, operation):
    """It is in the passes or on the predicted network, and never in both or in neither."""
    run = Recording()
    elements = 10**9
    for _ in run.steps(5):
        for _ in range(2):
            run.kernel(10)
            run.kernel(20, BACKWARD)
        # What a flat ring of 8 takes at 400 Gb/s, with every GPU of a pod on its own NIC.
        run.collective(70 / fields.get("gpusPerPod", 1), operation, list(range(gpus)), elements)
        run.kernel(3, OPTIMIZER)
    (tmp_path / "0.json").write_text(json.dumps(run.trace(world_size=gpus)))
    job = job_with(gpus=gpus, **fields).to_json()
    result = deltactl("profile", "-", tmp_path / "0.json", stdin=json.dumps(job))
    assert re.search(r"is predicted at \S+ \([-+]0\.\d%\)", result.stderr), result.stderr


def test_a_collective_past_the_largest_size_is_refused(read):
    run = Recording()
    for _ in run.steps():
        run.collective(2, "all_to_allv", [0, 1], 10**19)
        run.kernel(20, BACKWARD)
    with pytest.raises(UnreadableRun, match="past what a profile holds"):
        read(run.trace(world_size=2), gpus=2, parallelism={"expert": 2})
