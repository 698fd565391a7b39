"""`docker compose up`, for real. The tests share one testbed and run in order."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest
import yaml

from rig import ROOT, TOOF, Monitored, exported, running, toof, wait_for
from rig.compose import Compose, base_image, docker, need_in_images
from rig.kills import kill_each_in_turn
from rig.windows import like_windows
from toof import Client
from toof_shared.runtime.ports import free_port

pytestmark = pytest.mark.timeout(900)


@pytest.fixture(scope="module")
def testbed():
    with Compose() as compose:
        yield compose


def test_tasks_flow_to_all_ten_nodes(testbed):
    state = testbed.until(lambda s: len(s["share"]) == 10)
    assert list(state["nodes"]) == [*(f"helper-{n}" for n in range(1, 10)), "local"]
    assert all(node["online"] and node["offloaded"] for node in state["nodes"].values())


def test_start_up_prints_the_published_address(testbed):
    assert f"Monitor: http://127.0.0.1:{testbed.port}\n" in testbed("logs", "monitor")


def test_containers_are_unprivileged_and_publish_on_loopback_only(testbed):
    containers = testbed.inspect()
    assert {container["Config"]["User"] for container in containers} == {"toof"}
    assert {container["State"]["Health"]["Status"] for container in containers} == {"healthy"}
    ports = [port for c in containers for ports in c["NetworkSettings"]["Ports"].values() for port in ports or ()]
    assert [port["HostIp"] for port in ports] == ["127.0.0.1"] * 3
    assert testbed("exec", "-T", "broker", "sh", "-c", "ulimit -n") == "8192\n"
    assert not [mount for c in containers for mount in c["Mounts"] if "docker.sock" in mount["Source"]]


def test_overloading_the_favourite_moves_work_away(testbed):
    testbed.until(lambda s: s["tasks"] > 500)
    before = testbed.shares(300)
    favourite = max(before, key=before.get)
    testbed("exec", "-T", "monitor", "toof", "inject", favourite, "--load", "1.5", "--for", "5m")
    testbed.shares(100)
    assert testbed.shares(300)[favourite] < before[favourite] / 2
    testbed.http.post("/api/reset").raise_for_status()


@pytest.mark.parametrize("fault", ["pause", "kill", "disconnect"])
def test_chaos_takes_a_helper_away_until_ctrl_c(testbed, fault, tmp_path):
    environment = testbed.env | like_windows(tmp_path)  # The command is for the host, which may be one.
    before_s = testbed.state()["time_s"]
    with running(*TOOF, "chaos", fault, "helper-3", env=environment, stdout=subprocess.PIPE, text=True) as chaos:
        assert chaos.stdout.readline() == f"helper-3: {fault} until Ctrl-C\n"
        state = testbed.until(lambda s: not s["nodes"]["helper-3"]["online"])
        assert sum(node["online"] for node in state["nodes"].values()) == 9
        chaos.send_signal(signal.SIGINT)
        assert chaos.wait() == 0
    testbed.until(lambda s: s["nodes"]["helper-3"]["online"])
    *_, marked = [event for event in testbed.http.get("/api/events").json() if event["kind"] == "chaos"]
    assert (marked["text"], marked["nodes"]) == (f"helper-3: chaos {fault}", ["helper-3"])
    assert before_s <= marked["start_s"] < marked["end_s"]


def test_chaos_on_the_monitor_itself_is_recorded(testbed):
    assert not toof("chaos", "kill", "monitor", "--for", "1s", env=testbed.env).stderr
    events = testbed.http.get("/api/events").json()
    (marked,) = [event for event in events if event["text"] == "monitor: chaos kill"]
    assert marked["end_s"] - marked["start_s"] >= 1
    assert any(event["kind"] == "node" and event["nodes"] == ["helper-3"] for event in events)
    testbed.until(lambda s: len(s["nodes"]) == 10)


def test_chaos_throttles_for_a_time(testbed):
    container = testbed("ps", "--quiet", "helper-3").strip()  # Once: asking Compose is slow beside a 3 s fault.

    def quota():
        return int(docker("inspect", "--format", "{{.HostConfig.CpuQuota}}", container))

    with running(*TOOF, "chaos", "throttle", "helper-3", "--cpus", 0.1, "--for", "3s", env=testbed.env) as chaos:
        wait_for(lambda: quota() == 10_000)
        assert chaos.wait() == 0
    assert quota() == -1


def test_chaos_touches_only_its_own_project(testbed):
    assert "none is running here" in toof("chaos", "pause", "helper-3", "--for", 0, code=2).stderr
    assert "no testbed has" in toof("chaos", "pause", "helper-3", "--project", "toof-test-none", code=2).stderr
    assert "did you mean 'helper-3'" in toof("chaos", "kill", "helpr-3", code=2, env=testbed.env, cwd=ROOT).stderr


def test_a_helper_from_the_host_joins_with_one_command_for_its_login(testbed):
    address = testbed("port", "broker", "1883").strip()
    login = json.loads(testbed("exec", "-T", "broker", "toof", "credentials", "guest", "--broker", address, "--json"))
    env = os.environ | {f"TOOF_{key.upper()}": value for key, value in login.items()}
    with running(*TOOF, "helper", "--name", "guest", env=env):
        assert testbed.until(lambda s: "guest" in s["share"])["nodes"]["guest"]["online"]


def test_helpers_are_added_with_scale(testbed):
    run = testbed.state()["run"]
    testbed("up", "--detach", "--scale", "helper=2")
    assert testbed.until(lambda s: {"extra-1", "extra-2"} <= s["share"].keys())["run"] == run
    testbed("rm", "--stop", "--force", "helper")
    testbed.until(lambda s: s["nodes"]["extra-2"]["state"] == "left")


def test_each_service_is_killed_in_turn(testbed):
    if os.getuid() or not testbed.process_of("broker"):
        pytest.skip("killing a container's process needs root, on the engine's own host")
    kill_each_in_turn(testbed, testbed.process_of, lambda: testbed.state()["broker"])


def test_every_container_stops_by_itself_and_a_fresh_start_keeps_the_old_run(testbed, tmp_path):
    run = testbed.state()["run"]
    testbed("stop")
    assert {container["State"]["ExitCode"] for container in testbed.inspect()} == {0}
    testbed("cp", "monitor:/data/runs", tmp_path)
    found = json.loads(toof("check", tmp_path / "runs" / run, "--json").stdout)
    assert found["ended"] and found["tasks"] > 1000

    (tmp_path / "mine.yaml").write_text("extends: paper\nseed: 3\nhelpers: 2\n")
    shutil.copy(ROOT / "examples/policy.py", tmp_path)
    tmp_path.chmod(0o755)
    testbed.env |= {"TOOF_DIR": str(tmp_path), "TOOF_SCENARIO": "mine.yaml", "TOOF_POLICY": "policy.py:EpsilonGreedy"}
    testbed("up", "--detach")
    state = testbed.until(lambda s: s["tasks"])
    assert (state["scenario"], state["seed"], state["policy"]) == ("mine", 3, "/work/policy.py:EpsilonGreedy")
    assert list(state["nodes"]) == ["helper-1", "helper-2", "local"]
    assert set(testbed("exec", "-T", "monitor", "ls", "/data/runs").split()) == {run, state["run"]}


def test_cloud_runs_on_a_real_uplink(testbed, tmp_path):
    testbed("down", "--timeout", "2")  # The volumes stay, as a user's would, with what the demo's helpers left there.
    toof("compose", "cloud", "--containers", 1, "--out", "cloud.yml")
    testbed.env |= {"COMPOSE_FILE": str(tmp_path / "cloud.yml"), "TOOF_POLICY": "", "TOOF_SCENARIO": ""}
    try:
        testbed("up", "--detach")
        state = testbed.until(lambda s: s["tasks"] > 200 and "cloud" in s["share"])
        assert 0 < state["radio_busy"] <= 1 and state["mean_radio_wait_s"] > 0
        testbed("exec", "-T", "monitor", "toof", "check", f"/data/runs/{state['run']}")
    finally:
        testbed("down", "--timeout", "2", "--volumes")
        del testbed.env["COMPOSE_FILE"]


def test_fifty_phones_run_in_one_task_node(testbed):
    testbed("down", "--timeout", "2")
    testbed.env |= {"TOOF_SCENARIO": "phones", "TOOF_POLICY": "two-shortest"}
    try:
        testbed("up", "--detach", "--no-deps", "broker", "monitor", "task-node", *(f"helper-{n}" for n in range(1, 6)))
        state = testbed.until(lambda s: s["tasks"] > 500 and len(s["share"]) == 6)
        assert (state["device_count"], state["rate_asked"], state["policy"]) == (50, 150, "two-shortest")
        export = csv.DictReader(testbed.http.get("/api/export.csv").text.splitlines())
        assert {row["device"] for row in export} == {f"device-{n}" for n in range(1, 51)}
        testbed("exec", "-T", "monitor", "toof", "check", f"/data/runs/{state['run']}")
    finally:
        testbed("down", "--timeout", "2")
        testbed.env |= {"TOOF_SCENARIO": "", "TOOF_POLICY": ""}


def test_with_a_host_a_helper_and_a_device_join_over_tls(testbed):
    def environment(*arguments):
        login = json.loads(testbed("exec", "-T", "broker", "toof", "credentials", *arguments, "--json"))
        assert login["broker"] == f"mqtts://127.0.0.2:{port}"
        return os.environ | {f"TOOF_{key.upper()}": value for key, value in login.items()}

    port = free_port()
    testbed.env |= {"TOOF_HOST": "127.0.0.2", "TOOF_TLS_PORT": str(port)}
    try:
        testbed("up", "--detach", "--wait", "--no-deps", "broker", "monitor", "task-node")
        with running(sys.executable, ROOT / "examples/paho_helper.py", env=environment("pi")):
            testbed.until(lambda s: "pi" in s["share"])
        sensor, door = [sys.executable, ROOT / "examples/sensor.py", "abc"], environment("door", "--device")
        assert subprocess.check_output(sensor, env=door, timeout=120).startswith(b"result: ")
    finally:
        testbed("down", "--timeout", "2")
        testbed.env |= {"TOOF_HOST": "", "TOOF_TLS_PORT": ""}


def test_a_generated_file_runs_its_scenario(testbed, tmp_path):
    testbed("down", "--timeout", "2")
    shutil.copytree(ROOT / "examples", tmp_path / "a $b")
    toof("compose", "a $b/traces.yaml", "--containers", 2, "--out", "a $b/compose.yml")
    # The scenario's own policy tries every node; the one that the last test left set need not.
    testbed.env |= {"COMPOSE_FILE": str(tmp_path / "a $b/compose.yml"), "TOOF_POLICY": ""}
    try:
        testbed("up", "--detach")
        state = testbed.until(lambda s: len(s["share"]) == 10)
        assert (state["scenario"], state["policy"], len(testbed.inspect())) == ("traces", "toof", 5)
    finally:
        testbed("down", "--timeout", "2", "--volumes")
        del testbed.env["COMPOSE_FILE"]


def test_a_fleet_and_its_sites_run_in_containers(testbed, tmp_path):
    need_in_images("openpyxl")
    testbed("down", "--timeout", "2")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    book = openpyxl.Workbook()  # The images have no reader for it, unless the file asks for one.
    for row in csv.reader((ROOT / "examples/road_units.csv").read_text().splitlines()):
        book.active.append(row)
    book.save("examples/units.xlsx")
    road = tmp_path / "examples/road.yaml"
    header, *rows = (ROOT / "examples/road_cars.csv").read_text().splitlines(keepends=True)
    Path("examples/cars").mkdir()
    for plate in {row.split(",")[1] for row in rows}:
        Path(f"examples/cars/{plate}.csv").write_text(header + "".join(row for row in rows if f",{plate}," in row))
    text = road.read_text().replace("road_cars.csv, each: plate", '"cars/*.csv", each: file')
    assert "each: file" in text
    road.write_text(text.replace("road_units.csv", "units.xlsx"))
    toof("compose", road, "--containers", 1, "--out", "examples/compose.yml")
    testbed.env |= {"COMPOSE_FILE": str(tmp_path / "examples/compose.yml"), "TOOF_POLICY": ""}
    try:
        testbed("up", "--detach", "--build")
        state = testbed.until(lambda s: {"unit-1", "unit-2", "unit-3"} <= s["share"].keys())
        assert state["device_count"] == 60 > len(state["positions"]["car"]) > 0
        assert state["nodes"]["unit-2"]["position"] == [0, 110]
    finally:
        testbed("down", "--timeout", "2", "--volumes")
        del testbed.env["COMPOSE_FILE"]


def test_the_thumbnail_example_runs_meets_chaos_and_is_calibrated(testbed, tmp_path):
    def limits():
        return [container["HostConfig"]["NanoCpus"] for container in testbed.inspect("medium-service")]

    testbed("down", "--timeout", "2")
    shutil.copytree(ROOT / "examples/thumbnails", tmp_path / "lab")
    lab = tmp_path / "lab/lab.yaml"
    lab.write_text(lab.read_text().replace("duration_s: 2m", ""))
    toof("compose", lab, "--out", "lab/lab.yml")
    testbed.env |= {"COMPOSE_FILE": str(tmp_path / "lab/lab.yml"), "TOOF_POLICY": ""}
    try:
        testbed("up", "--detach")
        state = testbed.until(lambda s: len(s["share"]) == 3)
        (service,) = testbed.inspect("medium-service")
        assert (limits(), service["HostConfig"]["Memory"], service["Mounts"]) == ([3e8], 256 << 20, [])
        assert list(service["NetworkSettings"]["Networks"]) == [f"{testbed.project}_services"]
        with running(*TOOF, "chaos", "throttle", "medium", "--cpus", 0.1, env=testbed.env):
            wait_for(lambda: limits() == [1e8])
        assert limits() == [3e8]
        with running(*TOOF, "chaos", "kill", "small-service", env=testbed.env):
            wait_for(lambda: testbed.node_state("small") == "offline")
        wait_for(lambda: testbed.node_state("small") == "online")
        testbed("stop", "task-node", "monitor")
        testbed("cp", "monitor:/data/runs", tmp_path)
    finally:
        testbed("down", "--timeout", "2", "--volumes")
        images = [f"{testbed.project}-{name}-service" for name in ("small", "medium", "large")]
        subprocess.run(["docker", "rmi", "--no-prune", *images], capture_output=True)
        del testbed.env["COMPOSE_FILE"]
    run = tmp_path / "runs" / state["run"]
    toof("check", run)
    assert all(4 < float(row["result_kb"]) < 9 for row in exported(run) if row["outcome"] == "done")
    assert json.loads(toof("calibrate", run, "--json").stdout)["nodes"].keys() == {"small", "medium", "large"}
    toof("simulate", "twin.yaml", "--tasks", 50)


@pytest.fixture
def swarm(testbed):
    """A swarm of one node, on loopback. A swarm that the engine is in already is not the tests' to use."""
    if docker("info", "--format", "{{.Swarm.LocalNodeState}}").strip() != "inactive":
        pytest.skip("this engine is in a swarm already")
    docker("swarm", "init", "--advertise-addr", "127.0.0.1", "--listen-addr", "127.0.0.1")
    stack = f"{testbed.project}-stack"
    yield stack
    print(docker("stack", "ps", "--no-trunc", stack))
    docker("stack", "rm", stack)
    docker("swarm", "leave", "--force")
    wait_for(lambda: not docker("ps", "--all", "--quiet", "--filter", f"label=com.docker.stack.namespace={stack}"))
    docker("volume", "rm", "--force", f"{stack}_records", f"{stack}_journal")


ECHO = """
from http.server import *
class Echo(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(200), self.end_headers(), self.wfile.write(b"$HOME " + body)
HTTPServer(("", 8000), Echo).serve_forever()
"""


def test_a_stack_runs_on_a_swarm(testbed, swarm, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    scenario = yaml.safe_load((ROOT / "examples/traces.yaml").read_text())
    echo = {"image": base_image(), "command": ["python", "-c", ECHO], "cpus": 0.5}
    scenario.setdefault("nodes", {}).setdefault("helper-9", {})["service"] = echo
    Path("examples/traces.yaml").write_text(yaml.safe_dump(scenario))
    toof("compose", "examples/traces.yaml", "--swarm", "--containers", 2, "--image", testbed.project, "--out", "s.yml")
    monitor, token = Monitored(testbed.port), (tmp_path / "toof-secrets/secrets/monitor.token").read_text()
    docker("stack", "deploy", "--resolve-image", "never", "--compose-file", "s.yml", swarm, env=testbed.env)
    assert wait_for(lambda: monitor.http.get("/api/state")).status_code == 401
    monitor.http.headers["Authorization"] = f"Bearer {token}"
    assert monitor.until(lambda s: len(s["share"]) == 10)["scenario"] == "traces"
    assert Client(monitor.url, token=token).submit("abc").result == b"$HOME abc"
    services = docker("service", "inspect", *docker("stack", "services", "--quiet", swarm).split())
    assert '"bind"' not in services
    assert token not in services + (tmp_path / "s.yml").read_text()


@pytest.mark.alone  # Beside one busy process, a helper with no throttle gets only about 1 GHz of its 2.5.
def test_throttling_a_helper_that_really_computes_moves_the_work(testbed):
    testbed("down", "--timeout", "2")
    testbed.env |= {"TOOF_DIR": str(ROOT), "TOOF_SCENARIO": "examples/real_work.yaml", "TOOF_POLICY": "shortest-queue"}
    testbed("up", "--detach", "--no-deps", "broker", "monitor", "task-node", "helper-1", "helper-2", "helper-3")
    before = testbed.shares(80)
    favourite = max(before, key=before.get)
    with running(*TOOF, "chaos", "throttle", favourite, "--cpus", 0.05, env=testbed.env):
        testbed.until(lambda s: s["nodes"][favourite]["cpu_ghz"] < 0.6 and s["nodes"][favourite]["queue_length"] > 1)
        assert testbed.shares(60)[favourite] < before[favourite] / 2
    testbed.until(lambda s: s["nodes"][favourite]["cpu_ghz"] > 1)
