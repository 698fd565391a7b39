"""Faults on real processes."""

import subprocess
import sys

import pytest

from rig import TOOF, Monitored, Up, exported, running, toof, wait_for, write_scenario
from rig.kills import kill_each_in_turn
from toof import ToofError
from toof.launch.supervisor import Child
from toof_shared.runtime.ports import answers, free_port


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
            child.restart_if_dead()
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
