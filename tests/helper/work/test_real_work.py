"""The user's own tasks and handlers, and helpers that really compute."""

import base64
import hashlib
import json
import signal
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import psutil
import pytest

from rig import ROOT, TOOF, Up, exported, is_gone, mqtt_client, running, toof, wait_for, write_scenario
from toof import Client, InputError, ToofError
from toof_shared.limits import MAX_PAYLOAD_BYTES
from toof_shared.runtime.address import credentials_folder

pytestmark = pytest.mark.slow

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
        topics = [f"toof/v1/nodes/helper-1/{kind}" for kind in ("offer", "result", "upload")]
        with mqtt_client(up.broker_port, credentials_folder(up.broker_port), "operator", *topics) as client:
            state = up.until(lambda s: s["tasks"] > 60)
        burnt_s = sum(worker.cpu_times()[:2])
        up.stop()
    offers, results = (
        {(m := json.loads(each.payload))["task"]: m for each in client.heard if each.topic == topic}
        for topic in topics[:2]
    )
    chunks = defaultdict(dict)
    for fields, _, data in (each.payload.partition(b"\n") for each in client.heard if each.topic == topics[2]):
        chunks[json.loads(fields)["task"]][json.loads(fields)["offset"], len(data)] = data
    offers.pop(min(offers))  # Its first chunks may have gone before the client was there.
    assert len(offers.keys() & results.keys()) > 10
    for task in offers.keys() & results.keys():
        sent = base64.urlsafe_b64decode(offers[task]["payload"]) or b"".join(chunks[task].values())
        result = results[task]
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


LOADS = """
import os, pathlib, time
pathlib.Path(f"{os.getpid()}.loading").touch()
while len(list(pathlib.Path().glob("*.loading"))) > 1 and not os.path.exists("go"):
    time.sleep(0.02)
pathlib.Path(f"{os.getpid()}.loaded").touch()
def run(payload):
    if payload == b"exit": os._exit(1)
    return str(len(list(pathlib.Path().glob("*.loaded"))))
"""


def test_every_core_loads_its_handler_before_the_node_takes_work_and_again_after_a_death(tmp_path):
    (tmp_path / "mine.py").write_text(LOADS)
    nodes = {"box": {"cores": 3, "load": 0, "handler": "mine.py:run"}, "local": {"capacity": 0}}
    with Up(tmp_path, write_scenario(tmp_path, helpers=0, rate=0, nodes=nodes)) as up:
        wait_for(lambda: len(list(tmp_path.glob("*.loading"))) == 3)
        assert "box" not in up.state()["nodes"]
        (tmp_path / "go").touch()
        assert Client(up.url).submit("").result == b"3"
        with pytest.raises(ToofError, match="process died"):
            Client(up.url).submit("exit")
        assert wait_for(lambda: len(list(tmp_path.glob("*.loaded"))) == 4)


@contextmanager
def service(takes_s):
    class Reverses(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            time.sleep(takes_s or 0)
            self.send_response(503 if takes_s is None else 200)
            self.end_headers()
            self.wfile.write(body[::-1])

    with ThreadingHTTPServer(("127.0.0.1", 0), Reverses) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@contextmanager
def forwarding(folder, takes_s, *flags):
    """The example, started as its own words say."""
    scenario = ROOT / "examples/forward.yaml"
    with Up(folder, scenario, *flags) as up, ExitStack() as stack:
        up.until(lambda s: s["state"] == "running")
        for name, seconds in takes_s.items():
            env = up.login(name) | {"SERVICE_URL": stack.enter_context(service(seconds))}
            stack.enter_context(running(*TOOF, "helper", scenario, "--name", name, env=env))
        up.until(lambda s: all(s["nodes"].get(name, {}).get("online") for name in takes_s))
        yield up


@pytest.mark.alone  # It tells services apart by their speed.
def test_fastest_finds_the_quick_one_of_three_services(tmp_path):
    with forwarding(tmp_path, {"box-1": 1.0, "box-2": 0.01, "box-3": 0.5}) as up:
        began, payload = time.monotonic(), b"ab" * 400_000
        done = [Client(up.url).submit(payload) for _ in range(30)]
        assert sum(each.latency_s for each in done) < time.monotonic() - began
    assert {each.result for each in done} == {payload[::-1]}
    assert [each.node for each in done].count("box-2") >= 24


def test_a_box_whose_service_fails_is_set_aside_and_named(tmp_path):
    with forwarding(tmp_path, {"box-1": None, "box-2": 0}, "--policy", "round-robin") as up:
        answers = [up.http.post("/api/tasks", content=b"x").json() for _ in range(16)]
        assert [answer["node"] for answer in answers if answer["outcome"] == "failed"] == ["box-1"] * 5
        state = up.until(lambda s: s["nodes"]["box-1"]["state"] == "set aside" and "in a row" in str(s["warnings"]))
        (warning,) = state["warnings"].values()
        assert warning.startswith("box-1 failed 5 tasks in a row") and "HTTP Error 503" in warning
        assert warning in up.log
        assert warning in up.stop()["warnings"].values()
    toof("check", up.out)


def test_under_nohup_a_hang_up_stops_nothing(tmp_path):
    with Up(tmp_path, write_scenario(tmp_path, helpers=1), program=["nohup", *TOOF]) as up:
        tasks, services = up.until(lambda s: s["tasks"])["tasks"], psutil.Process(up.process.pid).children()
        for process in (up.process, *services):
            process.send_signal(signal.SIGHUP)
        assert up.until(lambda s: s["tasks"] > tasks + 100 or s["state"] != "running")["state"] == "running"
        assert not any(map(is_gone, services))
        up.stop()
