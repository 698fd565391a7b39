"""Real payloads between real processes, over a slow link."""

import json
import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

import release
from rig import ROOT, TOOF, Up, mqtt_client, running, toof, wait_for, write_scenario
from rig.slow_link import SlowLink
from toof import Client, ToofError, read_tasks
from toof_shared.runtime.address import credentials_folder

pytestmark = pytest.mark.slow

HANDLERS = """
import time
def run(payload):
    if payload.startswith(b"sleep"):
        time.sleep(5)
    return bytes(500_000) if payload.startswith(b"big") else str(len(payload))
def slowly(payload):
    time.sleep(0.4)
    return run(payload)
"""
LAB = {"helpers": 0, "rate": 0, "policy": "round-robin", "handler": "lab.py:run", "nodes": {"local": {"capacity": 0}}}
LAB["defaults"] = {"load": 0, "cqi": 15}  # With few statuses, the bytes on a link hardly depend on the time.
PAYLOAD = random.Random(0).randbytes(500_000)


@contextmanager
def lab(folder, **keys):
    (folder / "lab.py").write_text(HANDLERS)
    with Up(folder, write_scenario(folder, **LAB | keys)) as up:
        up.until(lambda s: s["state"] == "running")
        yield up
        up.summary = up.stop()
    toof("check", up.out)


@contextmanager
def joined(up, name, mbps, *command, env=None):
    """A helper behind a link of its own."""
    command = command or [*TOOF, "helper", "scenario.yaml"]
    with SlowLink(up.broker_port, mbps) as link:
        login = up.login(name) | {"TOOF_BROKER": f"mqtt://127.0.0.1:{link.port}"} | (env or {})
        with running(*command, env=login):
            up.until(lambda s: s["nodes"].get(name, {}).get("online"))
            yield link


def test_payloads_and_results_cross_once_and_their_times_count(tmp_path):
    with lab(tmp_path) as up, joined(up, "pi", 2) as link, ThreadPoolExecutor(3) as pool:
        client = Client(up.url)
        assert [client.submit(PAYLOAD).result for _ in range(2)] == [b"500000"] * 2
        done = pool.map(client.submit, [b"sleep" + PAYLOAD[5:], b"big" + PAYLOAD[3:], b"big"])
        assert [each.result for each in done] == [b"500000", bytes(500_000), bytes(500_000)]
        assert 2_000_000 < link.bytes["to the client"] < 2_200_000
        assert 1_000_000 < link.bytes["from the client"] < 1_150_000
    tasks = read_tasks(up.out)
    assert (tasks["offers"], up.summary["withdrawn"]) == ([1] * 5, {})
    # The link needs 2 s for each of four payloads and two results.
    assert [seconds > 1.5 for seconds in tasks["transfer_s"]] == [size_kb > 1 for size_kb in tasks["size_kb"]]
    assert [seconds > 1.5 for seconds in tasks["download_s"]] == [size_kb > 1 for size_kb in tasks["result_kb"]]


def test_a_transfer_that_is_cut_ends_in_one_outcome(tmp_path):
    with lab(tmp_path, workload={"late": "drop"}) as up, joined(up, "pi", 2) as link, ThreadPoolExecutor(1) as pool:
        client = Client(up.url)
        with pytest.raises(ToofError, match="past its deadline"):
            client.submit(PAYLOAD, deadline_s=0.5)
        cuts = [link.cut, lambda: up.service("broker").kill(), lambda: up.service("task-node").kill()]
        for cut, (payload, direction) in zip(
            [*cuts, cuts[2]], [(PAYLOAD, "to the client")] * 3 + [(b"big", "from the client")], strict=True
        ):
            enough, done = link.bytes[direction] + 100_000, pool.submit(client.submit, payload)
            wait_for(lambda direction=direction, enough=enough: link.bytes[direction] > enough)
            cut()
            assert done.result().result == (bytes(500_000) if payload == b"big" else b"500000")
    assert up.summary["outcomes"] == {"done": 4, "failed": 1}


def test_a_malformed_chunk_is_dropped_and_counted(tmp_path):
    with lab(tmp_path) as up, joined(up, "pi", 100):
        fields = {"node": "pi", "run": up.state()["run"], "task": 9, "attempt": 1, "number": 1, "offset": 0, "size": 2}
        with mqtt_client(up.broker_port, credentials_folder(up.broker_port), "task-node") as client:
            for chunk in ("no fields", json.dumps(fields) + "\nmore than two", json.dumps(fields | {"size": 1 << 40})):
                client.publish("toof/v1/nodes/pi/upload", chunk)
            up.until(lambda s: s["dropped"].get("malformed") == 3)
        assert Client(up.url).submit(PAYLOAD).result == b"500000"


@pytest.mark.alone  # It tells helpers apart by their speed.
def test_fastest_sends_large_tasks_by_the_wide_link_and_small_ones_to_the_quick_helper(tmp_path):
    slowly = [*TOOF, "helper", "scenario.yaml", "--handler", "lab.py:slowly"]
    with lab(tmp_path, policy="fastest") as up, joined(up, "wide", 200, *slowly), joined(up, "quick", 2):
        sizes = random.Random(0).choices([10_000, 500_000], k=24)
        nodes = [Client(up.url).submit(PAYLOAD[:size]).node for size in sizes]
    assert set(list(zip(sizes, nodes, strict=True))[8:]) == {(10_000, "quick"), (500_000, "wide")}


def test_a_foreign_helper_gets_its_payload_once(tmp_path):
    with lab(tmp_path) as up, joined(up, "paho", 2, sys.executable, ROOT / "examples/paho_helper.py") as link:
        text = b"ab" * 60_000  # It takes longer than the half second after which a small offer is repeated.
        assert Client(up.url).submit(text).result == text.upper()
        assert link.bytes["to the client"] < 1.1 * len(text) * 4 / 3


@pytest.mark.long
@pytest.mark.parametrize("version", release.COMMITS)
def test_a_released_helper_gets_its_payload_once(tmp_path, version):
    with lab(tmp_path) as up, joined(up, "old", 2, env=release.unpack("release", version)) as link:
        assert Client(up.url).submit(b"sleep" + PAYLOAD[5:]).result == b"500000"
        assert link.bytes["to the client"] < 1.1 * len(PAYLOAD) * 4 / 3
        with joined(up, "bare", 100, *TOOF, "helper", env=release.unpack("release", version)):
            wait_for(lambda: Client(up.url).submit("x") and "bare answered a submitted task with its SHA" in up.log)


def test_a_helper_with_no_handler_gets_no_submitted_task(tmp_path):
    with lab(tmp_path) as up, joined(up, "bare", 100, *TOOF, "helper"), ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(Client(up.url).submit, "first")
        warning = up.until(lambda s: s["backlog"] and "handler" in s["warnings"])["warnings"]["handler"]
        assert warning.startswith("no submitted task or payload file goes to bare, for lack of a handler")
        assert warning in up.log
        with joined(up, "pi", 100):
            done = [waiting.result(), *map(Client(up.url).submit, ["other"] * 4)]
    assert {(each.node, each.result) for each in done} == {("pi", b"5")}


def test_a_handler_that_only_one_helper_brings_counts_too_and_outlasts_a_restart(tmp_path):
    (tmp_path / "lab.py").write_text(HANDLERS)
    with Up(tmp_path, write_scenario(tmp_path, helpers=1, rate=0, policy="round-robin")) as up, ExitStack() as stack:
        assert len(Client(up.url).submit("x").result) == 64
        stack.enter_context(joined(up, "pi", 100, *TOOF, "helper", "--handler", "lab.py:run"))
        up.until(lambda s: "helper-1, local" in s["warnings"].get("handler", ""))
        assert {Client(up.url).submit("x").node for _ in range(4)} == {"pi"}
        stack.close()
        up.service("task-node").kill()
        wait_for(lambda: up.log.count("no submitted task or payload file goes to") > 1 and "restarting" in up.log)
        assert wait_for(lambda: up.http.post("/api/tasks?id=a&wait_s=2", content=b"x").status_code == 202)


def test_an_injection_that_real_work_does_not_follow_is_warned_of(tmp_path):
    def inject(*flags):
        return toof("inject", "pi", *flags, "--url", up.url).stderr

    events = [{"at": 500, "node": "local", "cpu_ghz": 1}]
    with lab(tmp_path, events=events) as up, joined(up, "pi", 100):
        assert "`cpu_ghz` changes only the speed that a node with a handler states" in up.log
        assert "needs `uplink: queued`" in inject("--link-mbps", 0.1)
        assert "`--slowdown`" in inject("--cpu-ghz", 0.2)
        assert inject("--slowdown", 2) == ""


@pytest.mark.long
@pytest.mark.parametrize("mbps", [1, 10])
def test_through_a_token_bucket_with_tls_between_namespaces(mbps):
    if os.getuid():
        pytest.skip("network namespaces need root")
    command = [sys.executable, ROOT / "benchmarks/links.py", "--mbps", str(mbps), "--json"]
    found = json.loads(subprocess.check_output(command))
    assert len(found["transfers"]) == 6
    for row in found["transfers"]:
        assert row["toof_s"] <= 1.25 * row["http_s"] + 0.05 and row["toof_bytes"] <= 1.1 * row["http_bytes"], row
    assert (found["offers"], found["withdrawn"]) == (found["tasks"], {})
