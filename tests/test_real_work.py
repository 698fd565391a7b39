"""The user's own tasks and handlers, and helpers that really compute."""

import base64
import hashlib
import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from rig import TOOF, Up, exported, is_gone, mqtt_client, running, toof, wait_for, write_scenario
from toof import Client, InputError, ToofError
from toof_shared.limits import MAX_PAYLOAD_BYTES
from toof_shared.runtime.address import credentials_folder

HANDLER = """
import os, time
def run(payload):
    print("what it prints goes to the log")
    if payload == b"raise": raise ValueError("no good")
    if payload == b"exit": os._exit(3)
    if payload == b"number": return 7
    while payload == b"hang" or (payload.startswith(b"wait") and not os.path.exists(payload)): time.sleep(0.02)
    return payload[::-1]
"""


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("work")
    (folder / "mine.py").write_text(HANDLER)
    nodes = {"local": {"capacity": 0}}
    defaults = {"load": 0, "capacity": 1, "handler": "mine.py:run"}
    with Up(folder, write_scenario(folder, helpers=1, rate=0, backlog=2, defaults=defaults, nodes=nodes)) as up:
        up.until(lambda s: s["state"] == "running")
        yield up
        up.stop()
    toof("check", up.out)


def test_a_payload_comes_back_with_its_node_and_latency(up, monkeypatch):
    payload = bytes(range(256)) * (MAX_PAYLOAD_BYTES // 256)
    monkeypatch.setenv("TOOF_PORT", str(up.port))
    done = Client().submit(payload)
    assert (done.result == payload[::-1], done.node, done.task) == (True, "helper-1", 1)
    assert done.latency_s > 0
    assert up.http.post("/api/tasks", content=payload + b"!").status_code == 413
    with pytest.raises(InputError, match="complexity"):
        Client(up.url).submit("x", complexity=-1)


def test_a_repeated_id_is_one_task(up):
    with ThreadPoolExecutor() as pool:
        answers = list(pool.map(lambda _: up.http.post("/api/tasks?id=once", content=b"abc").json(), range(4)))
    assert answers == [up.http.get("/api/tasks/once").json()] * 4
    assert base64.b64decode(answers[0]["result"]) == b"cba"
    assert Client(up.url).submit("next").task == answers[0]["task"] + 1
    assert up.http.get("/api/tasks/never").status_code == 404


@pytest.mark.parametrize(
    ("payload", "message"),
    [("raise", r"ValueError: no good \(mine.py, line 5\)"), ("exit", "process died"), ("number", "returned 7")],
)
def test_a_failing_handler_fails_the_task_and_the_helper_lives(up, payload, message):
    with pytest.raises(ToofError, match=f"failed on helper-1: .*{message}"):
        Client(up.url).submit(payload)
    assert Client(up.url).submit("ok").result == b"ko"


def test_a_full_backlog_answers_429_and_what_was_accepted_survives_kills(up):
    codes = [up.http.post(f"/api/tasks?id=t{n}&wait_s=0", content=b"wait-go").status_code for n in range(4)]
    assert codes == [202, 202, 202, 429]
    workers = up.service("helper-1").children()
    for service in ("task-node", "monitor", "helper-1"):
        up.service(service).kill()
    assert wait_for(lambda: workers and all(map(is_gone, workers)))
    (up.out.parent / "wait-go").touch()
    for n in range(3):
        answer = wait_for(lambda n=n: (got := up.http.get(f"/api/tasks/t{n}?wait_s=1")).status_code == 200 and got)
        assert base64.b64decode(answer.json()["result"]) == b"og-tiaw"
    assert up.http.get("/api/tasks/t3").status_code == 404


def test_a_hung_handler_times_out_and_a_missing_one_is_reported(tmp_path):
    (tmp_path / "mine.py").write_text(HANDLER)
    scenario = write_scenario(tmp_path, helpers=0, defaults={"handler_timeout_s": 2}, nodes={"local": {"capacity": 0}})
    with Up(tmp_path, scenario, "--rate", 0) as up:
        up.until(lambda s: s["state"] == "running")
        command, env = ["helper", scenario, "--name", "guest", "--handler"], up.login("guest")
        assert "did you mean 'run'" in toof(*command, "mine.py:runn", env=env, code=2).stderr
        with running(*TOOF, *command, "mine.py:run", env=env):
            with pytest.raises(ToofError, match="did not return within 2 s"):
                Client(up.url).submit("hang")
            assert Client(up.url).submit("ok").result == b"ko"


def test_cpu_work_sends_the_bytes_and_computes_in_proportion(tmp_path):
    scenario = write_scenario(
        tmp_path, work="cpu", helpers=1, rate=10, policy="round-robin", defaults={"load": 0, "cpu_ghz": 2}
    )
    with Up(tmp_path, scenario) as up:
        up.until(lambda s: s["tasks"])
        (worker,) = up.service("helper-1").children()
        topics = [f"toof/v1/nodes/helper-1/{kind}" for kind in ("offer", "result")]
        with mqtt_client(up.broker_port, credentials_folder(up.broker_port), "operator", *topics) as client:
            state = up.until(lambda s: s["tasks"] > 60)
        burnt_s = sum(worker.cpu_times()[:2])
        up.stop()
    offers, results = (
        {(m := json.loads(each.payload))["task"]: m for each in client.heard if each.topic == topic} for topic in topics
    )
    assert len(offers.keys() & results.keys()) > 10
    for task in offers.keys() & results.keys():
        sent, result = base64.urlsafe_b64decode(offers[task]["payload"]), results[task]
        assert len(sent) == round(1000 * offers[task]["size_kb"])
        assert base64.urlsafe_b64decode(result["payload"]).decode() == hashlib.sha256(sent).hexdigest()
        assert result["finished_s"] - result["started_s"] >= 8 * len(sent) * offers[task]["complexity"] / 2.01e9
    rows = [row for row in exported(up.out)[:50] if row["node"] == "helper-1"]
    assert burnt_s > sum(8000 * float(row["size_kb"]) * float(row["complexity"]) / 2e9 for row in rows)
    assert 0 < state["nodes"]["helper-1"]["cpu_ghz"] < 2
    toof("check", up.out)


MEETS = """
import os, pathlib, time
def meet(payload):
    pathlib.Path(payload.decode() + ".here").touch()
    while len(list(pathlib.Path().glob("*.here"))) < 3:
        time.sleep(0.05)
    return str(os.getpid())
"""


def test_each_core_runs_a_handler_of_its_own(tmp_path):
    (tmp_path / "meets.py").write_text(MEETS)
    nodes = {
        "helper-1": {"cores": 3, "load": 0, "handler": "meets.py:meet", "handler_timeout_s": 120},
        "local": {"capacity": 0},
    }
    with Up(tmp_path, write_scenario(tmp_path, helpers=1, rate=0, nodes=nodes)) as up, ThreadPoolExecutor(3) as pool:
        assert len({done.result for done in pool.map(Client(up.url).submit, "abc")}) == 3
        up.stop()
    toof("check", up.out)


DROPPED = """
import os, pathlib, signal, time
def run(payload):
    if payload == b"deaf":
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])  # As in a long call to compiled code.
    if payload:
        pathlib.Path(payload.decode()).touch()
        time.sleep(3600)
    return str(os.getpid())
"""


@pytest.mark.alone  # An interrupted worker has half a second to answer.
def test_submitted_tasks_cross_the_radio_and_a_drop_frees_a_real_core(tmp_path):
    (tmp_path / "mine.py").write_text(DROPPED)
    helper = {"load": 0, "link_mbps": 8, "handler": "mine.py:run", "handler_timeout_s": 3600}
    keys = {"nodes": {"helper-1": helper, "local": {"capacity": 0}}, "workload": {"late": "drop"}, "uplink": "queued"}
    with Up(tmp_path, write_scenario(tmp_path, helpers=1, rate=0, **keys)) as up:
        client, began = Client(up.url), time.monotonic()
        first = client.submit("", size_kb=1000)
        assert 1 <= first.latency_s <= time.monotonic() - began
        for payload, is_same_worker in (("sleeps", True), ("deaf", False)):
            while not (tmp_path / payload).exists():  # On a busy machine it may be dropped before it starts.
                with pytest.raises(ToofError, match="past its deadline"):
                    client.submit(payload, deadline_s=1)
            assert (client.submit("").result == first.result) == is_same_worker
        metrics = up.http.get("/metrics").text
        assert 'toof_lost_total{cause="past its deadline"}' in metrics and "toof_radio_busy" in metrics
        summary = up.stop()
    assert summary["lost_by_cause"].keys() == {"past its deadline"}
    assert float(exported(up.out)[0]["transfer_s"]) == pytest.approx(1)
    toof("check", up.out)


def test_real_computation_stops_when_its_task_is_dropped(tmp_path):
    keys = {"work": "cpu", "defaults": {"load": 0}, "workload": {"late": "drop"}}
    with Up(tmp_path, write_scenario(tmp_path, helpers=0, rate=0, **keys)) as up:
        with pytest.raises(ToofError, match="past its deadline"):
            Client(up.url).submit("days of work", size_kb=1000, complexity=1e8, deadline_s=0.5)
        assert Client(up.url).submit("next").node == "local"
