"""`deltactl profile` on Megatron's logs."""

import gzip
import json
import os
import re
import threading

import pytest
import yaml

from delta_operator.api.units import fraction, seconds, size_bytes
from delta_operator.importers.runs.log_scan import MAX_STEPS, scan
from delta_operator.importers.runs.measured import steady_steps
from delta_operator.report.progress import Progress
from tests.api.inputs import FABRIC, edited
from tests.cli.megatron_logs import (
    MICRO_BATCHES,
    RANK_PARAMETERS,
    arguments,
    iteration,
    iterations,
    log,
    parameters,
    prefixed,
    timers,
)
from tests.cli.running import deltactl, listed, state_of

MODEL = {"layers": 8, "hiddenSize": 2048, "attentionHeads": 16, "vocabularySize": 32000, "sequenceLength": 1024}
JOB = {
    "apiVersion": "delta-ocs.dev/v1alpha1",
    "kind": "TrainingJob",
    "metadata": {"name": "gpt", "namespace": "team-a", "labels": {"tried": "y", "size": "1e3"}},
    "spec": {
        "fabric": FABRIC["metadata"]["name"],
        "gpus": 16,
        "parallelism": {"tensor": 2, "pipeline": 2},
        "microBatches": MICRO_BATCHES,
        "model": MODEL | {"microBatchSize": 2, "tiedEmbeddings": True},
        "slowdownTolerance": "1%",
    },
}
BLOCKS = [{"name": f"b{index}", "gpus": 4, "ports": 4} for index in range(4)]
SITE = edited(FABRIC, {"spec.blocks": BLOCKS, "spec.portGbps": 100, "spec.switches": FABRIC["spec"]["switches"][:1]})
PLACED = {"spec.placement": {"replicas": [{"blocks": ["b0", "b1"]}, {"blocks": ["b2", "b3"]}]}}
TIMERS = {
    "forward-backward": (960, 960),
    "forward-compute": (240, 280),
    "backward-compute": (480, 560),
    "forward-recv": (1, 90),
    "params-all-gather": (30, 30),
    "optimizer-inner-step": (10, 12),
    "optimizer": (45, 47),
}


def timed(form, by_name=TIMERS):
    return arguments() + iterations(after=timers(form, by_name))


@pytest.fixture
def profile(tmp_path):
    def run(content, *flags, objects=(JOB,)):
        (tmp_path / "job.yaml").write_text(listed(*objects))
        return deltactl("profile", tmp_path / "job.yaml", "-", *flags, stdin=content)

    return run


def job_of(result):
    assert result.exit_code == 0, result.stderr
    return yaml.safe_load(result.stdout)


def column(result, field, unit=seconds):
    return [unit(stage[field]) for stage in job_of(result)["spec"]["profile"]["stages"]]


def step_times(result):
    """Measured, then predicted."""
    return tuple(map(float, re.search(r"measured at (\S+)s, and is predicted at (\S+)s", result.stderr).groups()))


def test_the_timers_of_every_rank_give_each_stage_without_its_waits(profile):
    result = profile(timed("all"))
    assert column(result, "forward") == [0.030, 0.035]
    assert column(result, "backward") == [0.060, 0.070]
    assert column(result, "optimizer") == [0.010, 0.012]
    assert re.search(r"forward: 30ms +# measured", result.stdout)
    assert re.search(r"activationSize: 4Mi +# estimated", result.stdout)
    # The second stage runs eight times, and waits for the first's one forward and one backward pass.
    assert step_times(result) == pytest.approx((1.0, 8 * 0.105 + 0.090 + 0.012), abs=0.03)
    assert "predicted at" in result.stdout.split("uncertainty:")[1]


def test_ranks_are_dealt_to_stages_in_the_order_of_the_job(profile):
    block = "times across ranks (ms):\n" + "".join(
        f"  {name}:\n" + "".join(f"     rank {rank:2d}: {80 * (1 + rank // 2 % 2)}.00\n" for rank in range(16))
        for name in ("forward-compute", "backward-compute")
    )
    result = profile(arguments() + iterations(after=block), objects=[edited(JOB, {"spec.rankOrder": "tp-pp-dp"})])
    assert column(result, "forward") == [0.01, 0.02]


def test_a_range_of_timers_goes_to_the_quickest_and_the_slowest_stage(profile):
    result = profile(timed("minmax"))
    assert column(result, "forward") == [0.030, 0.035]
    assert re.search(r"forward: 30ms +# inferred", result.stdout)


@pytest.mark.parametrize("form", ["max", "last"])
def test_the_timers_of_one_rank_give_the_other_stages_in_proportion(profile, form):
    first, last = column(profile(timed(form)), "forward")
    # The output layer is 65 million multiplications a token, beside 210 million in four layers.
    assert (first, last) == (pytest.approx(0.035 * 210 / 275, rel=0.15), 0.035)


def test_an_optimizer_timer_without_parts_loses_its_gather(profile):
    whole = {name: value for name, value in TIMERS.items() if name != "optimizer-inner-step"}
    assert column(profile(timed("all", whole)), "optimizer") == [0.015, 0.017]


def test_iteration_times_alone_scale_the_compute_and_leave_the_network_out(profile):
    fast = profile(log(), "--port-gbps", 400)
    slow = profile(log(), "--port-gbps", 25)
    assert step_times(fast) == step_times(slow) == (1.0, 1.0)
    assert "scaled" in fast.stderr
    assert "non-blocking network of 25 Gb/s" in slow.stderr
    assert column(slow, "forward")[0] < 0.9 * column(fast, "forward")[0]


def test_a_network_that_is_slower_than_the_run_is_refused(profile):
    result = profile(log(), "--port-gbps", 1)
    assert result.exit_code == 2
    assert "--port-gbps" in result.stderr


def test_timers_that_include_an_overlapped_sync_do_not_count_it_twice(profile):
    job = edited(JOB, {"spec.overlapGradientSync": True})
    result = profile(timed("all"), "--port-gbps", 25, objects=[job])
    assert step_times(result) == (1.0, 1.0)
    assert "include traffic between blocks" in result.stderr


def test_warm_up_outliers_ramp_up_and_skipped_steps_are_left_out(profile):
    steps = [(9000, 16, 0), (5000, 16, 0), *[(300, 32, 0)] * 6, *[(800, 64, 1)] * 6]
    steps += [(1000, 64, 0), (1010, 64, 0), (7000, 64, 0), (990, 64, 0)]
    result = profile(arguments() + "".join(iteration(number, *step) for number, step in enumerate(steps, 1)))
    assert step_times(result)[0] == 1.0
    assert "3 of 18 logged iterations" in result.stdout


def test_steady_steps():
    assert steady_steps([9.0, 1.0, 1.01, 5.0, 0.99]) == [1, 2, 4]
    assert steady_steps([9.0]) == [0]
    assert steady_steps([]) == []


def test_uncertainty_follows_the_spread_and_what_was_inferred(profile):
    def uncertainty(content):
        return fraction(job_of(profile(content))["spec"]["uncertainty"])

    def run(steps, form):
        return arguments() + iterations(steps, after=timers(form, TIMERS) if form else "")

    even = [9000, *[950] * 9]
    assert uncertainty(run(even, "all")) < uncertainty(run(even, "minmax")) < uncertainty(run(even, None))
    # Twice the deviation of 4 × 900 and 4 × 1100, and a tenth for scaling.
    assert uncertainty(run([9000, 1000, *[900, 1100, 1100, 900] * 2, 1000], None)) == 0.30
    assert uncertainty(run([9000, 1000, *[500, 1500, 4000] * 3], None)) == 0.9


def test_sizes_come_from_the_ranks_parameters(profile):
    result = profile(arguments() + parameters(2**27, 2**28) + iterations())
    assert column(result, "gradientSize", size_bytes) == [2**29, 2**30]
    assert column(result, "parameterSize", size_bytes) == [2**28, 2**29]


@pytest.mark.parametrize("has_profile", [False, True])
def test_copies_in_one_replica_share_what_crosses_to_the_next(profile, has_profile):
    job = edited(job_of(profile(log())) if has_profile else JOB, PLACED)
    # A flat ring of 4 sends 3/4 of a buffer over 2 NICs, and a profile's ring of 2 sends half of its size.
    expected = 4 * RANK_PARAMETERS * (3 / 4 / 2) / (1 / 2)
    assert column(profile(log(), objects=[job]), "gradientSize", size_bytes)[0] == pytest.approx(expected, rel=1e-4)


def test_groups_get_the_collectives_of_the_estimate(profile):
    job = edited(JOB, {"spec.parallelism.expert": 2, "spec.model.experts": 4})
    stage = job_of(profile(log(num_experts=4), objects=[job]))["spec"]["profile"]["stages"][0]
    # Four layers send each of 1,024 tokens to two experts and back.
    assert size_bytes(stage["collectives"][0]["size"]) == 4 * 1024 * 2 * 2 * 2048 * 2
    assert [(each["kind"], each["pass"]) for each in stage["collectives"]] == [
        ("AllToAll", "Forward"),
        ("AllToAll", "Backward"),
    ]


@pytest.mark.parametrize("is_stored", [False, True])
def test_the_prediction_is_the_one_that_plan_gives(profile, is_stored):
    job = edited(JOB, PLACED)
    result = profile(timed("all"), objects=state_of(SITE, job) if is_stored else [SITE, job])
    assert ("in the job's status" if is_stored else "to itself") in result.stderr
    if not is_stored:
        planned = next(each for each in state_of(SITE, job_of(result)) if each["kind"] == "TrainingJob")
        assert step_times(result)[1] == pytest.approx(planned["status"]["granted"]["iterationSeconds"], rel=1e-3)
    assert step_times(result)[1] > step_times(profile(timed("all"), objects=[job]))[1]


def test_all_else_is_kept_and_what_the_cluster_added_is_not(profile):
    stored = next(each for each in state_of(SITE, JOB) if each["kind"] == "TrainingJob")
    stored["metadata"]["annotations"] = {"kubectl.kubernetes.io/last-applied-configuration": json.dumps(JOB)}
    result = profile(log(), objects=[stored])
    printed = job_of(result)
    assert "status" not in printed
    assert not printed["metadata"].keys() & {"uid", "resourceVersion", "generation", "annotations"}
    assert "tried: 'y'" in result.stdout
    assert "size: '1e3'" in result.stdout
    del stored["spec"]["model"], printed["spec"]["profile"], printed["spec"]["uncertainty"]
    assert printed["spec"] == stored["spec"]


def test_a_fabric_that_cannot_hold_the_job_is_a_warning(profile):
    result = profile(log(), objects=[edited(SITE, {"spec.blocks": BLOCKS[:2]}), JOB])
    assert "is not tried on fabric" in result.stderr
    assert "non-blocking network of 100 Gb/s" in result.stderr


def test_one_of_several_jobs_is_chosen_by_name(profile):
    jobs = [JOB, edited(JOB, {"metadata.name": "other"})]
    assert "--job team-a/gpt" in profile(log(), objects=jobs).stderr
    assert job_of(profile(log(), "--job", "other", objects=jobs))["metadata"]["name"] == "other"


REFUSED = {
    "world size is 32, and the job's gpus is 16": log(world_size=32),
    "pipeline-parallel size is 4": log(pipeline_model_parallel_size=4),
    "micro-batches is 16": log(global_batch_size=128),
    "hidden size is 4096": log(hidden_size=4096),
    "it times rank 16": iterations(after=timers("all", {"forward-compute": (1, 2, 3)})),
    "ramped up": arguments() + iteration(1, 900, batch=16) + iteration(2, 300, batch=16),
    "includes starting up": arguments() + iteration(1, 9000),
    "last rank prints them": arguments(),
    "neither a PyTorch profiler trace nor": "hello\n",
    "is empty": "",
    "zip archive": b"PK\x03\x04...",
    "no valid profile": arguments() + iterations(after=timers("all", {"optimizer": (4e6, 4e6)})),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_run_that_cannot_be_used_is_refused_by_the_cause(profile, cause):
    result = profile(REFUSED[cause])
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


@pytest.mark.parametrize("form", ["all", "minmax", "max", "last"])
def test_launchers_and_windows_change_nothing(profile, form):
    clean = timed(form)
    saved = prefixed("\x1b[1m15:\x1b[0m [default7]:", clean).replace("\n", "\r\n3: [W] something else\r\n")
    assert profile(gzip.compress(saved.encode("utf-16"))).stdout == profile(clean).stdout != ""


def test_a_figure_that_is_cut_off_is_not_read(profile):
    cut = arguments() + iterations([9000, 1000]) + iteration(3, 1000).partition("1000.0")[0] + "10"
    assert step_times(profile(cut))[0] == 1.0


def test_a_folder_gives_the_logs_of_the_first_and_the_last_rank(profile, tmp_path):
    expected = profile(log()).stdout
    (tmp_path / "0").mkdir()
    (tmp_path / "0/stdout").write_text(arguments() + parameters(RANK_PARAMETERS, RANK_PARAMETERS))
    (tmp_path / "15.log").write_text(iterations())
    (tmp_path / "checkpoint.pt").write_bytes(b"PK\x03\x04")
    assert deltactl("profile", tmp_path / "job.yaml", tmp_path).stdout == expected
    assert (
        "nothing shows that it is this job's" in deltactl("profile", tmp_path / "job.yaml", tmp_path / "15.log").stderr
    )
    assert "name too long" in deltactl("profile", tmp_path / "job.yaml", "x" * 300).stderr
    assert "missing.log: No such file" in deltactl("profile", tmp_path / "job.yaml", tmp_path / "missing.log").stderr


def test_a_named_pipe_is_read_once(profile, tmp_path):
    expected = profile(log()).stdout
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_text, args=[log()], daemon=True).start()
    assert deltactl("profile", tmp_path / "job.yaml", tmp_path / "pipe").stdout == expected


def test_a_long_log_keeps_its_latest_steps_and_reports_every_byte(tmp_path):
    file = tmp_path / "long.log"
    file.write_text(arguments() + iterations([1000] * 20_000))
    progress = Progress()
    with progress.reading([str(file)]) as advance:
        start = scan(str(file), advance).start
    assert (start.logged_steps, len(start.steps)) == (20_000, MAX_STEPS)
    assert start.steps[-1].split()[0] == "20000/"
    megabytes = round(file.stat().st_size / 1e6)
    assert progress.doing == f"Reading: {megabytes} of {megabytes} MB"


def test_joint_gets_no_uncertainty_since_it_would_refuse_the_job(profile):
    result = profile(timed("all"), objects=[edited(JOB, {"spec.solver": {"algorithm": "Joint"}})])
    assert "uncertainty" not in job_of(result)["spec"]
    assert re.search(r"# The uncertainty would be \d+%, but Joint", result.stdout)


@pytest.mark.parametrize("form", ["minmax", "max"])
def test_the_slowest_rank_sets_the_pace_of_a_single_stage(profile, form):
    job = edited(JOB, {"spec.parallelism.pipeline": 1, "spec.gpus": 8})
    content = arguments(pipeline_model_parallel_size=1, world_size=8) + iterations(after=timers(form, TIMERS))
    assert column(profile(content, objects=[job]), "forward") == [0.035]


@pytest.mark.parametrize("order", [sorted, reversed])
def test_the_last_ranks_log_is_held_to_the_arguments_in_the_firsts(profile, tmp_path, order):
    profile(log())
    (tmp_path / "0.log").write_text(arguments())
    (tmp_path / "15.log").write_text("".join(iteration(number, 300, batch=16) for number in range(1, 7)))
    result = deltactl("profile", tmp_path / "job.yaml", *order([tmp_path / "0.log", tmp_path / "15.log"]))
    assert result.exit_code == 2
    assert "15.log: its last iteration has a global batch of 16, and the job's full one is 64" in result.stderr


def test_a_log_with_no_arguments_is_held_to_the_batch_of_the_model(profile):
    result = profile("".join(iteration(number, 300, batch=16) for number in range(1, 7)))
    assert result.exit_code == 2
    assert "global batch of 16, and the job's full one is 64" in result.stderr


@pytest.mark.parametrize("interval", [1, 10])
def test_the_line_that_counts_the_first_iteration_again_is_left_out(profile, interval):
    """Newer versions log the first iteration, and reset no timer after it."""
    second = max(interval, 2)
    doubled = {name: [value * 1.5 for value in values] for name, values in TIMERS.items()}
    content = arguments(log_interval=interval) + iteration(1, 1300) + timers("all", TIMERS)
    content += iteration(second, 1030) + timers("all", doubled)
    assert "may include starting up" in profile(content).stderr

    result = profile(content + iteration(second + interval, 1000) + timers("all", TIMERS))
    assert (step_times(result)[0], column(result, "forward")) == (1.0, [0.030, 0.035])
    assert "starting up" not in result.stderr


def test_with_no_placement_a_replica_is_no_narrower_than_a_pod(profile):
    placed = profile(timed("all"), objects=[edited(JOB, PLACED)])
    in_pods = profile(timed("all"), objects=[edited(JOB, {"spec.gpusPerPod": 4})])
    assert column(in_pods, "gradientSize", size_bytes) == column(placed, "gradientSize", size_bytes)
    assert step_times(in_pods) == step_times(placed)
