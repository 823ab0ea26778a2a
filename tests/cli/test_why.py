"""status, explain and --trace, from files."""

import json
import os
import pty
import re
import subprocess
import sys
from collections import defaultdict
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import pytest

from delta_operator.report import trace
from tests.api.inputs import edited
from tests.cli.running import KINDS_OF_JOB, deltactl, listed, plan, ring, rows, state_of

EXAMPLES = Path(__file__).parents[2] / "examples"
every_kind = pytest.mark.parametrize("items", KINDS_OF_JOB.values(), ids=KINDS_OF_JOB)


def seconds(text):
    return float(text[:-2]) / 1000 if text.endswith("ms") else float(text.removesuffix("s"))


def explain(*items, job="gpt"):
    result = deltactl("explain", job, "-f", "-", stdin=listed(*items))
    assert result.exit_code == 0, result.stderr
    return result.stdout


def test_status_shows_ports_and_loans():
    result = deltactl("status", EXAMPLES / "lending/fabric.yaml", "-f", EXAMPLES / "lending/borrower.yaml")
    words = [line.split() for line in result.stdout.splitlines()]
    assert ["shared", "b0", "8/16", "8", "4", "4", "0"] in words
    assert ["shared", "(all)", "24/48", "24", "12", "12", "0"] in words
    assert ["default/borrower", "b0", "<->", "b1", "2", "borrowed"] in words


def test_a_saved_state_is_shown_as_it_is_until_a_file_adds_to_it():
    fabric, job = ring()
    saved = state_of(fabric, job)
    saved[1]["status"]["phase"] = "Configuring"
    assert rows(deltactl("status", "-", stdin=listed(*saved)).stdout)["default/gpt"][0] == "Configuring"
    result = deltactl("status", "-", stdin=listed(*saved, edited(job, {"metadata.name": "late"})))
    assert rows(result.stdout)["default/gpt"][0] == "Ready"
    assert "default/late: WaitingForGPUs" in result.stdout


@every_kind
def test_the_parts_sum_to_the_published_iteration(items):
    state = state_of(*items)
    table = rows(explain(*state).split("\n\n")[3])
    del table["PART"]
    whole = seconds(table.pop("iteration")[0])
    assert whole == pytest.approx(state[1]["status"]["granted"]["iterationSeconds"], abs=0.0051)  # As it is printed.
    assert sum(seconds(cells[0]) for cells in table.values()) == pytest.approx(whole, abs=0.011)


@pytest.mark.parametrize("rate_control", [False, True])
def test_a_ring_gains_only_as_a_whole(rate_control):
    blocks = [{"name": f"b{index}", "gpus": 4, "ports": 3} for index in range(6)]
    text = explain(*ring(fabric={"spec.blocks": blocks, "spec.rateControl": rate_control}))
    links, circuits, _, one_more, one_fewer, all_more, _ = rows(text)["sync s0"]
    assert (links, circuits, one_more, one_fewer) == ("3", "1", "0", "-")
    # Four GPUs send 4 GB each over a circuit of 50 GB/s. A second circuit halves those 320 ms.
    assert all_more == "-160ms"
    assert "(sync s0) and 2 more like it. One more circuit on each would save 160ms" in text


def test_the_baselines_are_those_that_plan_gives():
    table = rows(explain(*ring()))
    for name in ("PropAlloc", "SqrtAlloc", "IterHalve"):
        planned = rows(plan("-", "--algorithm", name, stdin=listed(*ring())).stdout.split("\n\n")[0])["default/gpt"]
        assert table[name][:2] == [planned[5].partition("/")[0], planned[1]]


@pytest.mark.parametrize(("ports", "said"), [([1], "An iteration now takes"), ([1, 2, 3, 4], "have no circuit")])
def test_lost_circuits_are_explained(ports, said):
    fabric, *rest = state_of(*ring())
    state = state_of(edited(fabric, {"spec.switches.0.disabledPorts": ports}), *rest)
    text = explain(*state)
    assert said in text
    assert ("cannot be worked out" in text) == (len(ports) > 1)
    assert deltactl("report", "-", "-o", "-", stdin=listed(*state)).exit_code == 0


def test_a_waiting_job_is_told_who_is_in_its_way():
    fabric, job = ring()
    text = explain(fabric, job, edited(job, {"metadata.name": "late"}), job="late")
    assert "WaitingForGPUs" in text
    assert rows(text)["default/gpt"] == ["24", "holds GPUs in 6 of its blocks"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["gtp-"], "the jobs are default/gpt, other/gpt"),
        (["gptt", "-n", "other"], 'did you mean "other/gpt"?'),
        (["gpt"], "choose one of default/gpt, other/gpt"),
        (["gpt", "-n", "../x"], "is not the name of a namespace"),
    ],
)
def test_a_job_that_cannot_be_told_gets_advice(arguments, message):
    fabric, job = ring()
    result = deltactl(
        "explain", *arguments, "-", stdin=listed(fabric, job, edited(job, {"metadata.namespace": "other"}))
    )
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_without_files_or_a_cluster_the_error_says_so(tmp_path):
    result = deltactl("status", env={"KUBECONFIG": str(tmp_path / "none"), "KUBERNETES_SERVICE_HOST": None})
    assert result.exit_code == 2
    assert "no cluster found" in result.stderr


@every_kind
def test_a_trace_ends_with_the_iteration_and_no_track_overlaps(items, tmp_path):
    result = plan("-", "-o", "json", "--trace", tmp_path / "trace.json", stdin=listed(*items))
    tracks = defaultdict(list)
    for event in json.loads((tmp_path / "trace.json").read_text())["traceEvents"]:
        if event["ph"] == "X":
            tracks[event["tid"]].append((event["ts"], event["ts"] + event["dur"]))
    predicted = json.loads(result.stdout)["items"][1]["status"]["granted"]["iterationSeconds"]
    assert max(end for spans in tracks.values() for _, end in spans) == pytest.approx(predicted * 1e6, abs=1)
    assert all(one[1] <= other[0] for spans in tracks.values() for one, other in pairwise(sorted(spans)))


def test_a_trace_says_what_its_limit_leaves_out(tmp_path, monkeypatch):
    monkeypatch.setattr(trace, "MAX_PASSES", 15)
    result = plan("-", "--trace", tmp_path / "trace.json", stdin=listed(*ring()))
    assert result.exit_code == 0
    assert "leaves out 3 of the 3 replicas of default/gpt" in result.stderr


def test_progress_shows_on_a_terminal_alone():
    program = (
        "import sys, time; from delta_operator.report.progress import Progress\n"
        "with Progress() as progress: progress.doing = '[red]Working'; time.sleep(float(sys.argv[1]))\n"
        "print('rich' in sys.modules)"
    )
    piped = subprocess.run([sys.executable, "-c", program, "0.8"], capture_output=True, check=True)
    assert (piped.stdout, piped.stderr) == (b"False\n", b"")
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [sys.executable, "-c", program, "60"], stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as child:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while b"[red]Working" not in shown and (more := os.read(ours, 4096)):
                shown += more
        child.terminate()
    os.close(ours)
    assert b"[red]Working" in shown


def test_the_shell_completes_commands():
    program = "import sys; sys.argv = ['deltactl']; from delta_operator.cli.main import app; app(prog_name='deltactl')"
    asked = {"_DELTACTL_COMPLETE": "complete_bash", "COMP_WORDS": "deltactl ex", "COMP_CWORD": "1"}
    assert subprocess.check_output([sys.executable, "-c", program], env=os.environ | asked) == b"explain\n"


def test_explain_report_and_trace_show_a_wide_job_s_collectives(tmp_path):
    files = [EXAMPLES / "published" / name for name in ("fabric.yaml", "llama-4-maverick.yaml")]
    explained = deltactl("explain", "llama-4-maverick", *files).stdout
    assert "expert collectives between blocks" in explained
    assert "expert s0 + sync s0" in explained
    deltactl("report", *files, "-o", tmp_path / "report.html")
    assert re.search(r'd="M[^"]+" class="marks collective"', (tmp_path / "report.html").read_text())
    deltactl("plan", *files, "--trace", tmp_path / "trace.json")
    assert "stage 0 expert c1" in (tmp_path / "trace.json").read_text()


def test_explain_and_the_report_show_the_worst_loss_beside_the_baselines(tmp_path):
    objects = listed(*ring({"spec.uncertainty": "50%", "spec.slowdownTolerance": "20%"}))
    [job] = [each for each in state_of(*json.loads(objects)["items"]) if each["kind"] == "TrainingJob"]
    loss = f"{job['status']['guaranteed']['worstLoss']:.2%}"
    explained = deltactl("explain", job["metadata"]["name"], "-", stdin=objects).stdout
    assert f"up to 50% off, its guaranteed circuits are up to {loss} slower" in explained
    table = rows(explained)
    assert (table["TOPOLOGY"][-1], table["Auto (guaranteed)"][-1]) == ("WORST LOSS", loss)
    assert loss != "0.00%" and table["PropAlloc"][-1].endswith("%")
    deltactl("report", "-", "-o", tmp_path / "report.html", stdin=objects)
    assert f"up to {loss} slower" in (tmp_path / "report.html").read_text()
