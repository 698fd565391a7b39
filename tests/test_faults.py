"""Faults on real processes."""

import subprocess
import sys

import numpy as np
import pytest

from kills import kill_each_in_turn
from rig import TOOF, Monitored, Up, exported, running, toof, wait_for, write_scenario
from test_helper import helper, only
from toof import ToofError, scenarios
from toof.supervisor import Child
from toof_shared.protocol.messages import Result
from toof_shared.runtime.ports import answers, free_port
from toof_task.core import TaskCore
from toof_task.guarded_policy import policy_for
from toof_task.ledger import Ledger


def test_each_service_is_killed_in_turn_and_the_record_is_whole(tmp_path):
    with Up(tmp_path, write_scenario(tmp_path, helpers=3, rate=30)) as up:
        up.until(lambda s: s["tasks"])
        kill_each_in_turn(up, up.service, lambda: answers("127.0.0.1", up.broker_port))
        summary = up.stop()
    toof("check", up.out)
    assert summary["tasks"] == len(exported(up.out))
    assert max(int(row["offers"]) for row in exported(up.out)) > 1


def test_services_start_in_any_order_and_a_second_of_one_name_is_refused(tmp_path):
    scenario, port, monitor = write_scenario(tmp_path, helpers=1, rate=20), free_port(), Monitored(free_port())
    broker = ["--broker", f"127.0.0.1:{port}"]
    one_helper = ["helper", scenario, "--name", "helper-1", *broker]
    with (
        running(*TOOF, "task-node", scenario, *broker),
        running(*TOOF, *one_helper) as first,
        running(*TOOF, "monitor", "--port", monitor.port, *broker),
    ):
        assert not monitor.until(lambda s: s["state"] == "waiting")["broker"]
        with running(*TOOF, "broker", scenario, "--port", port):
            run = monitor.until(lambda s: "helper-1" in s["share"])["run"]
            assert "another helper is already named 'helper-1'" in toof(*one_helper, code=2).stderr
            second = toof("task-node", scenario, "--journal", "other", *broker, code=2)
            assert "another task node is already using this broker" in second.stderr
            assert first.poll() is None
            assert sum(monitor.shares(10).values()) == pytest.approx(1)
            assert monitor.until(lambda s: s["nodes"]["local"]["online"])["run"] == run


def test_a_task_node_says_which_helpers_it_starts_without(tmp_path):
    port = free_port()
    command = ["task-node", write_scenario(tmp_path, helpers=7), "--wait", 0, "--broker", f"127.0.0.1:{port}"]
    with running(*TOOF, "broker", "--port", port), running(*TOOF, *command, stderr=subprocess.PIPE, text=True) as node:
        assert any(
            "without helper-1, helper-2, helper-3, helper-4, helper-5 and 2 more" in line for line in node.stderr
        )
        node.kill()


def test_a_service_that_keeps_dying_is_reported_not_restarted_for_ever():
    child = Child("helper-1", ["--version"], {})
    with pytest.raises(ToofError, match="helper-1 cannot start: it died 5 times in a row"):
        for _ in range(5):
            child.revive()
    assert wait_for(lambda: child.poll() is not None)
    child.kill()


def test_a_stop_signal_that_comes_as_a_service_ends_changes_nothing():
    program = """
import asyncio, signal
from toof_shared.runtime.service import on_stop_signal

async def serve():
    stopped = asyncio.Event()
    on_stop_signal(stopped.set)
    signal.raise_signal(signal.SIGTERM)
    await stopped.wait()

close = asyncio.BaseEventLoop.close  # By then the loop has closed its own sockets.
asyncio.BaseEventLoop.close = lambda loop: signal.raise_signal(signal.SIGTERM) or close(loop)
asyncio.run(serve())
signal.raise_signal(signal.SIGTERM)
signal.raise_signal(signal.SIGINT)
print("its last words")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (0, "its last words\n", "")


def test_a_silent_helper_leaves_the_candidates_within_3_s_and_teaches_nothing():
    scenario = scenarios.load({"nodes": {"h": {"capacity": 1000}}})
    core = TaskCore(scenario, "r", Ledger(scenario, policy_for), lockstep=False)
    core.handle(helper(capacity=1000).status(), 0)
    offered_at = [now for now in np.arange(0, 6, 0.01) if core.tick(now)]
    assert 2 < offered_at[-1] < 3
    assert not core.ledger.policy("toof").inner.weights("h").any()


def test_bits_and_results_keep_the_queue_length_fresh_between_statuses():
    scenario, node = scenarios.load({"nodes": {"h": {}}, "rate": 10}), helper(cpu_ghz=0.01)
    core = TaskCore(scenario, "r", Ledger(scenario, policy_for), lockstep=False)
    core.handle(node.status(), 0)
    for now in (0, 0.1, 0.2):
        for offer in core.tick(now):
            core.handle(*node.take(offer, now), now)
    for result in only(Result, node.tick(100)):
        core.handle(result, 0.25)
    core.tick(0.3)
    assert [entry.queue_length for entry in core.entries if entry.kind == "decision"] == [0, 1, 2, 0]
