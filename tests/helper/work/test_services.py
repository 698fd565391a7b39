"""Helpers whose work is a call to an HTTP service."""

import asyncio
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from rig import TOOF, Up, exported, running, toof, wait_for, write_scenario
from rig.services import Reverser
from toof import Client, InputError, ToofError, scenarios, simulate
from toof_helper.work.http_service import HttpService
from toof_shared.errors import ToofWarning
from toof_shared.limits import MAX_PAYLOAD_BYTES


def post(url, payload, timeout_s=60):
    return asyncio.run(HttpService(url, "image/jpeg").post(payload, timeout_s, lambda: True))


def test_a_request_goes_to_the_named_address_through_no_proxy(monkeypatch):
    with Reverser() as service, Reverser() as proxy:
        for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
            monkeypatch.setenv(name, proxy.url)
        largest = bytes(range(256)) * (MAX_PAYLOAD_BYTES // 256)
        assert post(f"{service.url}predict?k=1", largest) == (largest[::-1], "")
        assert [post(service.url, payload) for payload in (b"", b"chunks")] == [(b"", ""), (b"abc", "")]
    assert (service.requests[0][:2], proxy.requests) == (("/predict?k=1", "image/jpeg"), [])


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"error", "answered 500: out of memory [2J"),
        (b"redirect", "answered 307, and redirects are not followed"),
        (b"much", "answered with more than the limit of 4 MiB"),
        (b"short", "closed the connection before it had answered"),
        (b"die", "closed the connection before it had answered"),
        (b"junk", "did not answer in HTTP"),
    ],
)
def test_each_failure_has_its_cause(payload, cause):
    with Reverser() as service:
        assert post(service.url, payload) == (b"", f"the service at 127.0.0.1:{service.port} {cause}")
    assert len(service.requests) == 1


def test_a_service_that_hangs_is_absent_or_has_no_tls():
    with Reverser() as service:
        assert post(service.url, b"hang", timeout_s=0.3)[1].endswith("did not answer within 0.3 s")
        assert "cannot be reached ([SSL" in post(service.url.replace("http", "https"), b"")[1]
    assert post(service.url, b"")[1].endswith("cannot be reached (Connection refused)")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"service": {"port": 80}}, "nodes.a.service: expected exactly one of"),
        ({"service": {"image": "a", "url": "http://a/"}}, "exactly one of"),
        ({"service": {"url": "http://a/", "cpus": 1}}, "`cpus` is for a container"),
        ({"service": {"url": "file:///etc/hostname"}}, "expected a URL"),
        ({"service": {"url": "http://a:99999/"}}, "out of range"),
        ({"service": {"url": "http://a..b/"}}, "expected a URL"),
        ({"service": {"url": "http://me:secret@a/"}}, "cannot hold a user"),
        ({"service": {"url": "http://a/", "content_type": "a\r\nHost: b"}}, "expected a type"),
        ({"service": {"image": "a", "path": "predict"}}, "expected a path"),
        ({"service": {"image": "a", "memory": 256}}, "such as 256m"),
        ({"service": {"image": "a", "cpu": 1}}, "did you mean 'cpus'"),
        ({"service": {"image": "a"}, "handler": "mine.py:run"}, "either `handler` or `service`"),
    ],
)
def test_a_bad_service_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        scenarios.load({"nodes": {"a": keys}})


def test_a_default_service_reaches_the_helpers_and_each_may_change_or_replace_it():
    nodes = {"a": {"service": {"cpus": 2}}, "b": {"service": {"url": "http://b/"}}, "c": {"handler": "mine.py:run"}}
    scenario = scenarios.load({"service": {"image": "x", "cpus": 1, "port": 81}, "nodes": nodes}, {"seed": 1})
    a, b, c, local = (scenario.node(name).service for name in ("a", "b", "c", "local"))
    assert ((a.image, a.cpus, a.port), (b.image, b.url), c, local) == (("x", 2, 81), (None, "http://b/"), None, None)
    with pytest.raises(InputError, match="only a helper gets a container"):
        scenarios.load({"nodes": {"local": {"service": {"image": "x"}}}})
    with pytest.warns(ToofWarning, match="only the real clock calls the service of a.*toof calibrate"):
        simulate(scenario.resolved(), tasks=1)


@pytest.mark.slow
def test_what_starts_no_container_says_what_to_run(tmp_path):
    scenario = write_scenario(tmp_path, helpers=1, service={"image": "my/model:1"})
    assert "run `toof compose SCENARIO" in toof("up", scenario, "--port", 0, code=2).stderr
    assert "--service URL" in toof("helper", scenario, "--name", "helper-1", code=2).stderr
    assert not Path("runs").exists()


def lab(folder, nodes, **keys):
    defaults = {"load": 0, "cpu_ghz": 2, "cqi": 15}
    return write_scenario(folder, **{"helpers": 0, "rate": 0, "defaults": defaults, "nodes": nodes} | keys)


@pytest.mark.slow
def test_a_service_that_starts_late_fails_hangs_and_dies(tmp_path):
    service = Reverser()
    box = {"service": {"url": service.url, "content_type": "text/plain"}, "handler_timeout_s": 3600}
    with Up(tmp_path, lab(tmp_path, {"box": box}, workload={"late": "drop"})) as up, ExitStack() as stack:
        wait_for(lambda: "box takes no work until its service answers" in up.log and "Connection refused" in up.log)
        service.is_loading = True
        stack.enter_context(service)
        wait_for(lambda: "answered 503" in up.log)
        assert "box" not in up.state()["nodes"]
        service.is_loading = False
        client = Client(up.url)
        assert (client.submit("abc").result, service.requests) == (b"cba", [("/", "text/plain", b"abc")])
        assert not up.service("box").children()
        with pytest.raises(ToofError, match=r"failed on box: the service at .* answered 500: out of memory"):
            client.submit("error")

        while service.requests[-1][2] != b"hang":  # On a busy machine it may be dropped before it starts.
            with pytest.raises(ToofError, match="past its deadline"):
                client.submit("hang", deadline_s=0.5)
        wait_for(lambda: service.closed)

        with pytest.raises(ToofError, match="closed the connection"):
            client.submit("die")
        wait_for(lambda: up.node_state("box") == "offline")
        assert up.http.post("/api/tasks?id=later&wait_s=0", content=b"xy").status_code == 202
        service.start()
        assert up.http.get("/api/tasks/later?wait_s=25").json()["outcome"] == "done"
        assert up.stop()["share"] == {"box": 1}
    toof("check", up.out)


@pytest.mark.slow
def test_a_helper_lets_in_a_task_for_each_core_and_keeps_the_queue(tmp_path):
    meeting, inside, most = threading.Barrier(3), [], []

    def meet(payload):
        inside.append(payload)
        meeting.wait(60)
        most.append(len(inside))
        meeting.wait(60)
        inside.remove(payload)
        return 0

    scenario = lab(tmp_path, {"local": None}, defaults={"load": 0, "cores": 3, "service": {"image": "x"}})
    with Reverser(meet) as service, Up(tmp_path, scenario) as up, ThreadPoolExecutor(6) as pool:
        up.until(lambda s: s["state"] == "running")
        with running(*TOOF, "helper", scenario, "--name", "pi", "--service", service.url, env=up.login("pi")):
            assert {done.result for done in pool.map(Client(up.url).submit, "abcdef")} == {
                bytes([c]) for c in b"abcdef"
            }
        up.stop()
    assert max(most) == 3
    toof("check", up.out)


@pytest.mark.slow
@pytest.mark.alone  # It tells services apart by their speed.
def test_toof_learns_from_one_bit_which_service_is_quick(tmp_path):
    """All state the same speed, and the guessed cycles would make all of them late."""
    os.mkdir("photos")
    for size in (20_000, 30_000):
        Path("photos", str(size)).write_bytes(bytes(size))
    keys = {"rate": 10, "tasks": 80, "workload": {"payloads": "photos", "complexity": 5000}}
    keys |= {"feedback": "deadline", "deadline_s": "150ms", "features": {"size_kb": [0, 30], "complexity": [0, 5000]}}
    with ExitStack() as stack:
        takes_s = {"box-1": 0.3, "box-2": 0.01, "box-3": 0.2}
        services = {name: stack.enter_context(Reverser(lambda _, s=seconds: s)) for name, seconds in takes_s.items()}
        scenario = lab(tmp_path, {name: {"service": {"url": each.url}} for name, each in services.items()}, **keys)
        printed = toof("up", scenario, "--port", 0, "--out", "run").stderr
    assert "payload file goes to local" in printed
    rows = exported("run")
    assert [(row["node"], row["happy"]) for row in rows[40:]].count(("box-2", "1")) >= 36
    assert all(row["result_kb"] == row["size_kb"] for row in rows)
