"""A request to several nodes, of which one fails. The real monitor and helpers, with messages handed over directly."""

import asyncio

import pytest

from toof import scenarios
from toof_helper.node import HelperNode
from toof_monitor.live import requests
from toof_monitor.live.node import MonitorNode
from toof_monitor.live.requests import Refusal, Requests
from toof_monitor.record.tables import Record
from toof_shared.protocol.messages import Reset
from toof_shared.scenario.injection import Injection

# The third has no weights, so it refuses new ones.
SCENARIO = scenarios.load({"helpers": 3, "nodes": {"helper-3": {"feedback": "deadline"}}})


def refusal(monkeypatch, injection, is_lost=lambda _: False):
    """What the user is told, and the nodes on which the injection is still in force."""
    monkeypatch.setattr(requests, "REPEAT_REQUEST_S", 0.01)
    monkeypatch.setattr(requests, "GIVE_UP_ON_REQUEST_S", 0.06)

    async def inject():
        now, monitor = asyncio.get_running_loop().time(), MonitorNode(lambda _: Record(None))
        helpers = {name: HelperNode(SCENARIO, name, "b", now) for name in SCENARIO.helper_names()}
        for helper in helpers.values():
            monitor.handle(helper.core.status(), now + 600)  # So that a slow machine finds none of them silent.

        def send(request):
            for answer in [] if is_lost(request) else helpers[request.node].handle(request, now):
                monitor.handle(answer, now)

        with pytest.raises(Refusal) as refused:
            await Requests(monitor, send).inject("helper-*", Injection(**injection))
        return refused.value, [name for name, helper in helpers.items() if helper.core.server.injections.active]

    return asyncio.run(inject())


def test_it_is_taken_back_though_the_first_resets_are_lost(monkeypatch):
    resets = []

    def is_lost(request):
        resets.extend([request] * isinstance(request, Reset))
        return 0 < len(resets) <= 4

    refused, in_force = refusal(monkeypatch, {"load": 2, "preferences": "new"}, is_lost)
    assert (refused.status, refused.nodes, in_force) == (409, {"changed": [], "unknown": []}, [])
    assert str(refused).endswith("it was taken back from helper-1, helper-2")


def test_a_node_that_it_cannot_be_taken_back_from_is_named(monkeypatch):
    refused, in_force = refusal(
        monkeypatch, {"preferences": "new"}, lambda request: isinstance(request, Reset) and request.node == "helper-2"
    )
    assert refused.nodes["unknown"] == in_force == ["helper-2"]
    assert "it may be in force on helper-2" in str(refused)


def test_a_burst_cannot_be_taken_back(monkeypatch):
    refused, _ = refusal(monkeypatch, {"burst": 3}, lambda request: request.node == "helper-1")
    assert (refused.status, refused.nodes) == (504, {"changed": ["helper-2", "helper-3"], "unknown": ["helper-1"]})
    assert "the burst has arrived at helper-2, helper-3" in str(refused)
