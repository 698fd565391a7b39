"""A real Mosquitto that hangs up on packets of over 20,000 bytes."""

import asyncio
import json
import os
import sys
from collections import Counter
from pathlib import Path

import pytest

import toof
from rig import ROOT, Up, exported, plain_mosquitto, running, write_scenario
from rig import toof as cli
from toof_shared.protocol import wire
from toof_shared.protocol.messages import Reset, Submit
from toof_shared.runtime.address import BrokerAddress
from toof_shared.runtime.link import Link

pytestmark = pytest.mark.slow

LIMIT = 20_000
STATED = ["--max-packet-bytes", LIMIT]


@pytest.fixture
def port():
    with plain_mosquitto(f"max_packet_size {LIMIT}") as port:
        yield port


@pytest.mark.parametrize(("flags", "cause"), [(STATED, "packet limit is 20,000"), ([], "hangs up on a packet of")])
def test_what_cannot_pass_fails_with_that_cause_and_the_rest_go_on(tmp_path, port, flags, cause):
    Path("grow.py").write_text("def run(payload):\n    return b'x' * int(payload)\n")
    scenario = write_scenario(tmp_path, helpers=1, rate=0, policy="round-robin", handler="grow.py:run")
    with Up(tmp_path, scenario, "--broker", f"127.0.0.1:{port}", *flags) as up:
        client = toof.Client(up.url)
        up.until(lambda s: s["state"] == "running" and len(s["nodes"]) == 2)
        with pytest.raises(toof.InputError, match=f"the task cannot pass: .*{cause}"):
            client.submit(b"1" * 15_000)
        for _ in range(2):
            with pytest.raises(toof.ToofError, match=f"its result cannot pass: .*{cause}"):
                client.submit("1600000")
        assert [client.submit("14000").result for _ in range(2)] == [b"x" * 14_000] * 2
        summary = up.stop()
    assert {(row["node"], row["outcome"]) for row in exported(up.out)} == {
        (node, outcome) for node in ("helper-1", "local") for outcome in ("done", "failed")
    }
    assert summary["tasks"] == 4
    assert "lost" not in summary["withdrawn"]  # No helper was hung up on.
    assert ("keeps hanging up" in up.log) == (not flags)
    cli("check", up.out)


def test_generated_bytes_pass_in_chunks(tmp_path, port):
    Path("sizes.txt").write_text("1\n30\n")
    workload = {"size_kb": {"trace": "sizes.txt"}, "complexity": 1}
    scenario = write_scenario(
        tmp_path,
        helpers=1,
        tasks=60,
        work="cpu",
        workload=workload,
        defaults={"load": 0},
        nodes={"local": {"capacity": 0}},
    )
    done = cli("up", scenario, "--broker", f"127.0.0.1:{port}", "--port", 0, "--out", "run", "--json")
    assert json.loads(done.stdout)["outcomes"] == {"done": 60}
    assert json.loads(done.stdout)["withdrawn"] == {}


def test_an_offer_that_cannot_pass_to_a_helper_with_no_chunks_fails_its_task(tmp_path, port):
    keys = {"work": "cpu", "workload": {"size_kb": 30}, "nodes": {"local": {"capacity": 0}}}
    login = os.environ | {"TOOF_BROKER": f"mqtt://127.0.0.1:{port}", "TOOF_USERNAME": "paho", "TOOF_PASSWORD": ""}
    with running(sys.executable, ROOT / "examples/paho_helper.py", env=login):
        scenario = write_scenario(tmp_path, helpers=0, tasks=3, **keys)
        cli("up", scenario, "--broker", f"127.0.0.1:{port}", "--port", 0, "--out", "run")
    assert [row["reason"].partition(":")[0] for row in exported("run")] == ["the task cannot pass"] * 3


def test_a_limit_that_leaves_no_room_for_the_record_stops_the_run(tmp_path, port):
    scenario = write_scenario(tmp_path, helpers=0, events=[{"at": n, "node": "local", "cqi": 3} for n in range(200)])
    environment = os.environ | {"TOOF_MAX_PACKET_BYTES": "4096"}
    errors = cli("up", scenario, "--broker", f"127.0.0.1:{port}", "--port", 0, env=environment, code=1).stderr
    assert "cannot be recorded, as its start entry cannot pass" in errors


def test_a_limit_that_is_stated_too_high_is_noticed(port, caplog):
    async def be_hung_up_on():
        link = Link(BrokerAddress("127.0.0.1", port, max_packet_bytes=10 * LIMIT), [wire.topic(Reset)], Counter())
        running = asyncio.create_task(link.run(print, lambda _: link.send(Submit("a", 1, 1, b"x" * LIMIT))))
        while "keeps hanging up" not in caplog.text:
            await asyncio.sleep(0.05)
        running.cancel()

    asyncio.run(asyncio.wait_for(be_hung_up_on(), 60))
    assert "is its packet limit lower than --max-packet-bytes?" in caplog.text
