import json

import pytest
import yaml

from delta_operator.decide.state import records
from testbed import cases
from tests.cli.running import plan
from tests.planner import plain

PAIR = (cases.FOLDER / "pair.yaml").read_text()
CONTROLLED = PAIR.replace("portGbps: 200", "portGbps: 200\n  rateControl: true")
JOINT = ("--algorithm", "Joint", "--time-limit", "3s")


def status_of(result):
    return next(item for item in json.loads(result.stdout)["items"] if item["kind"] == "TrainingJob")["status"]


@pytest.mark.parametrize(("given", "options"), [(PAIR, ()), (CONTROLLED, JOINT)], ids=["fair", "controlled"])
def test_the_schedule_is_valid_and_takes_the_published_time(tmp_path, given, options):
    first = plan("-", "-o", "json", *options, "--schedule", tmp_path / "first.json", stdin=given)
    topology = status_of(first)["guaranteed"]
    assert ("rates" in topology) == bool(options)
    circuits = {(link["a"], link["b"]): link["circuits"] for link in topology["links"]}
    schedule = json.loads((tmp_path / "first.json").read_text())["default/pair"]
    seconds = plain.checked_seconds(cases.problem("pair").job, circuits, schedule)
    assert seconds == pytest.approx(topology["iterationSeconds"], rel=1e-9)

    plan("-", "--schedule", tmp_path / "stored.json", stdin=first.stdout)
    assert (tmp_path / "stored.json").read_text() == (tmp_path / "first.json").read_text()


def test_joint_is_refused_without_rate_control():
    result = plan("-", *JOINT, stdin=PAIR)
    assert result.exit_code == 1
    assert "fabric main lacks rateControl" in result.stdout


def test_rates_that_do_not_fit_give_way_to_fair_sharing(monkeypatch):
    monkeypatch.setattr(records, "MAX_RATES_BYTES", 100)
    status = status_of(plan("-", "-o", "json", *JOINT, stdin=CONTROLLED))
    assert "rates" not in status["guaranteed"]
    assert "planned for fair sharing" in status["conditions"][0]["message"]
    fair = cases.BEST_KNOWN["pair"]["fairShare"]["iterationSeconds"]
    assert status["guaranteed"]["iterationSeconds"] == pytest.approx(fair)


@pytest.mark.parametrize("name", ["pair.yaml", "missing/out.json", "."])
def test_a_schedule_is_not_written_where_it_cannot_or_must_not_be(tmp_path, name):
    (tmp_path / "pair.yaml").write_text(PAIR)
    result = plan(tmp_path / "pair.yaml", "--schedule", tmp_path / name)
    assert (result.exit_code, result.stderr.startswith("error: --schedule")) == (2, True)
    assert list(yaml.safe_load_all((tmp_path / "pair.yaml").read_text())) == list(yaml.safe_load_all(PAIR))
