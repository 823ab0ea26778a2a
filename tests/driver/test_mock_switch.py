"""The parts of `deltactl mock-switch` that the driver does not use."""

import asyncio
import json

import pytest
from aiohttp.test_utils import TestClient, TestServer
from typer.testing import CliRunner

from delta_operator.cli.main import app
from delta_operator.driver.simulated import Faults, SimulatedSwitch
from delta_operator.mock_switch.app import application

PAIRS = "/api/data/optical-switch:cross-connects"


@pytest.fixture
def switch():
    switch = SimulatedSwitch(size=4, switching_seconds=0)
    switch.pairs = {1: 6}
    return switch


def send(switch, method, path, body=None, *, login=None, media_type="application/yang-data+json"):
    async def run():
        async with TestClient(TestServer(application(switch, login))) as client:
            reply = await client.request(method, path, data=json.dumps(body), headers={"Content-Type": media_type})
            return reply.status, await reply.text()

    return asyncio.run(run())


def batch(*pairs):
    return {"optical-switch:cross-connects": {"pair": [{"ingress": a, "egress": b} for a, b in pairs]}}


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "after"),
    [
        ("PUT", PAIRS, batch((2, 5)), 204, {2: 5}),
        ("DELETE", PAIRS, None, 204, {}),
        ("PATCH", PAIRS, batch((1, 7)), 204, {1: 7}),
        ("PUT", f"{PAIRS}/pair=2", {"optical-switch:pair": [{"ingress": 2, "egress": 5}]}, 201, {1: 6, 2: 5}),
        ("PUT", f"{PAIRS}/pair=3", {"optical-switch:pair": [{"ingress": 2, "egress": 5}]}, 400, {1: 6}),
        ("GET", f"{PAIRS}/pair=1", None, 200, {1: 6}),
        ("DELETE", f"{PAIRS}/pair=2", None, 404, {1: 6}),
        ("PATCH", PAIRS, batch((2, 5), (2, 7)), 400, {1: 6}),
        ("PATCH", PAIRS, batch((2, "5")), 400, {1: 6}),
        ("PATCH", PAIRS, batch((2, 3)), 409, {1: 6}),
        ("POST", "/power-cycle", None, 204, {}),
    ],
)
def test_a_request_and_its_effect(switch, method, path, body, status, after):
    assert (send(switch, method, path, body)[0], switch.pairs) == (status, after)


def test_a_change_needs_the_yang_media_type(switch):
    assert send(switch, "PATCH", PAIRS, batch((2, 5)), media_type="text/plain")[0] == 415


def test_faults_add_up_and_a_bad_one_changes_nothing(switch):
    send(switch, "PATCH", "/faults", {"failedPorts": [2]})
    send(switch, "PATCH", "/faults", {"lostReplies": 3})
    for bad, words in (
        ({"errors": -1}, "errors"),
        ({"eror": 1}, "eror"),
        ({"failedPorts": [9]}, "1 to 8"),
        ([], "obj"),
    ):
        status, text = send(switch, "PATCH", "/faults", bad)
        assert (status, words in text) == (400, True)
    assert switch.faults == Faults(failed_ports={2}, lost_replies=3)


def test_faults_need_the_login_too(switch):
    assert (send(switch, "POST", "/power-cycle", login=b"a:b")[0], switch.pairs) == (401, {1: 6})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("mock-switch --listen 8008", "HOST:PORT"),
        ("mock-switch --listen 127.0.0.1:0 --username admin", "go together"),
        ("mock-switch --listen 127.0.0.1:0 --latency 5", "a duration"),
        ("mock-switch --listen 127.0.0.1:0 --size 4 --failed-port 9", "ports 1 to 8"),
        ("driver --namespace a/b", "lower-case letters"),
    ],
)
def test_a_bad_flag_is_refused(arguments, words, monkeypatch, tmp_path):
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "none"))
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
    result = CliRunner().invoke(app, arguments.split())
    assert (result.exit_code, words in result.output) == (2, True)
