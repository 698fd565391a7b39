"""`--host` and device accounts, on both brokers. 127.0.0.2 stands for the address that other machines would use."""

import json
import os
import shutil
import socket
import ssl
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt
import psutil
import pytest

from rig import BROKERS, ROOT, TOOF, Monitored, Up, mqtt_client, running, toof, wait_for, write_scenario
from toof import read_tasks
from toof_broker import certificates, mosquitto
from toof_broker.accounts import announced
from toof_shared.limits import MAX_PAYLOAD_BYTES
from toof_shared.runtime.address import credentials_folder
from toof_shared.runtime.ports import answers, free_port

HOST = "127.0.0.2"
HANDLER = """
import os, time
def run(payload):
    if payload == b"raise": raise ValueError("no\\ngood")
    while payload.startswith(b"wait") and not os.path.exists(payload): time.sleep(0.02)
    return payload[::-1]
"""
NODES = {"box": {"handler": "mine.py:run", "load": 0, "capacity": 1}, "local": {"capacity": 0}}


class Testbed(Monitored):
    __test__ = False

    def login(self, *arguments):
        return json.loads(toof("credentials", *arguments, "--broker", self.broker, "--json").stdout)

    def environment(self, *arguments):
        return os.environ | {f"TOOF_{key.upper()}": value for key, value in self.login(*arguments).items()}


@pytest.fixture(scope="module", params=BROKERS)
def testbed(request, tmp_path_factory):
    """`toof up --host`, or `toof broker --mosquitto --host` beside a `toof up`."""
    folder = tmp_path_factory.mktemp("host")
    (folder / "mine.py").write_text(HANDLER)
    devices = {"attic": {}, "door": {}}
    scenario = write_scenario(folder, helpers=0, rate=0, backlog=1, uplink="free", nodes=NODES, devices=devices)
    with ExitStack() as stack:
        if request.param == "embedded":
            up = stack.enter_context(Up(folder, scenario, "--host", HOST))
            port = up.broker_port
        else:
            if not mosquitto.find():
                pytest.skip("Mosquitto is not installed")
            port = free_port()
            stack.enter_context(running(*TOOF, "broker", scenario, "--mosquitto", "--port", port, "--host", HOST))
            wait_for(lambda: announced(credentials_folder(port)))
            up = stack.enter_context(Up(folder, scenario, "--broker", f"127.0.0.1:{port}"))
        found = Testbed(up.port)
        found.up, found.folder, found.broker_port, found.broker = up, folder, port, f"127.0.0.1:{port}"
        found.until(lambda s: s["state"] == "running" and "scenario" in s)
        yield found
        up.stop()
    toof("check", up.out)


@contextmanager
def device(testbed, name, *topics):
    """A plain client with TLS. `ask` publishes a task, and returns the kind and the bytes of its answer."""
    login, root = testbed.login(name, "--device"), f"toof/v1/devices/{name}"
    client, address = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), urlsplit(login["broker"])
    client.heard, acknowledged = [], []
    client.on_message = lambda _client, _data, message: client.heard.append(message)
    client.on_subscribe = lambda *_: acknowledged.append(True)
    client.username_pw_set(name, login["password"])
    client.tls_set_context(ssl.create_default_context(cadata=login["ca"]))

    def ask(id_, payload):
        client.heard.clear()
        client.publish(f"{root}/task/{id_}", payload)
        answer = wait_for(lambda: client.heard)[0]
        return answer.topic.removeprefix(f"{root}/"), answer.payload

    client.ask = ask
    client.connect(address.hostname, address.port)
    client.loop_start()
    try:
        wait_for(client.is_connected)
        topics = [*topics, f"{root}/#"]
        for topic in topics:
            client.subscribe(topic, qos=1)
        wait_for(lambda: len(acknowledged) == len(topics))
        yield client
    finally:
        client.disconnect()
        client.loop_stop()


def test_a_helper_joins_with_the_lines_that_are_printed(testbed):
    exports = toof("credentials", "pi", "--broker", testbed.broker).stdout
    assert f"export TOOF_BROKER=mqtts://{HOST}:" in exports
    for program in ([*TOOF, "helper"], [sys.executable, ROOT / "examples/paho_helper.py"]):
        with running("sh", "-c", f'{exports}exec "$@"', "sh", *program):
            testbed.until(lambda s: s["nodes"].get("pi", {}).get("online"))
        testbed.until(lambda s: not s["nodes"]["pi"]["online"])


def test_only_tls_listens_at_the_host_and_keys_are_private(testbed):
    tls_port = urlsplit(testbed.login()["broker"]).port
    assert answers(HOST, tls_port)
    assert not any(answers(HOST, port) for port in (testbed.broker_port, testbed.port))
    files = [path for path in credentials_folder(testbed.broker_port).rglob("*") if path.is_file()]
    keys = [path for path in files if b"PRIVATE KEY" in path.read_bytes()]
    assert len(keys) == 2 and not any(path.stat().st_mode & 0o077 for path in keys)
    assert "PRIVATE" not in testbed.login()["ca"]


def test_each_mistake_gets_a_message_that_says_what_to_do(testbed):
    right = testbed.environment("pi")
    certificates.issue(Path(), HOST, Path("other.pem"))
    for change, advice in [
        ({"TOOF_PASSWORD": "wrong"}, "refuses the password of 'pi'; for a built-in broker, `toof credentials`"),
        ({"TOOF_CA": ""}, "set TOOF_CA as `toof credentials` prints it"),
        ({"TOOF_CA": Path(".authority.pem").read_text()}, "does not check out against TOOF_CA"),
        ({"TOOF_CA": right["TOOF_CA"][:100]}, "TOOF_CA is not a certificate"),
    ]:
        assert advice in subprocess.run([*TOOF, "helper"], env=right | change, capture_output=True, text=True).stderr
    for url, advice in [
        (right["TOOF_BROKER"].replace("mqtts", "mqtt"), "whether it needs mqtt:// or mqtts://"),
        (f"mqtts://{HOST}:{free_port()}", "paste what `toof credentials NAME` prints"),
    ]:
        with running(*TOOF, "helper", "--broker", url, env=right, stderr=subprocess.PIPE, text=True) as helper:
            assert advice in helper.stderr.readline()


def test_a_device_gets_results_and_a_repeat_is_the_same_task(testbed):
    large = bytes(range(256)) * (MAX_PAYLOAD_BYTES // 256)
    with device(testbed, "door") as door, device(testbed, "window") as window:
        assert [door.ask("7", payload) for payload in (b"\xffab", b"other")] == [("result/7", b"ba\xff")] * 2
        assert window.ask("7", b"") == ("result/7", b"")
        assert door.ask("x" * 64, large) == ("result/" + "x" * 64, large[::-1])
        assert [door.ask("8", b"raise") for _ in range(2)] == [
            ("error/8", b"the handler raised ValueError: no good (mine.py, line 4)")
        ] * 2
    wait_for(lambda: read_tasks(testbed.up.out)["device"] == ["door", "attic", "door", "door"])


def test_what_is_refused_gets_an_answer(testbed):
    with device(testbed, "door") as door:
        assert door.ask("big", bytes(MAX_PAYLOAD_BYTES + 1)) == (
            "error/big",
            b"the payload is larger than the limit of 4 MiB",
        )
        for bad in ("a/b", "é", "a.b", "a:b", "x" * 65, ""):
            assert door.ask(bad, b"x") == (f"error/{bad}", b"an id is 1 to 64 of A-Z, a-z, 0-9, _ and -")
        assert door.ask("x" * 2000, b"x")[0] == "error/" + "x" * 200
        for id_ in ("w1", "w2"):
            door.publish(f"toof/v1/devices/door/task/{id_}", b"wait-go")
        testbed.until(lambda s: s["pending"] == 2)
        assert door.ask("w3", b"abc") == ("error/w3", b"the backlog is full; try again shortly")
        monitor = testbed.up.service("monitor")
        monitor.kill()
        wait_for(lambda: testbed.up.service("monitor") not in (None, monitor) and testbed.state().get("pending") == 2)
        (testbed.folder / "wait-go").touch()
        wait_for(lambda: {each.topic[-2:] for each in door.heard if each.payload == b"og-tiaw"} == {"w1", "w2"})
        assert door.ask("w3", b"abc") == ("result/w3", b"cba")


def test_a_device_can_read_and_write_nothing_else(testbed):
    everything = ["#", "toof/v1/#", "toof/v1/devices/+/result/#", "toof/v1/devices/window/#", "toof/v1/run/beacon"]
    everything += ["toof/v1/nodes/door/offer", "$SYS/#", "$MQTT/sub/#", "$MQTT/#"]
    denied = ["devices/window/task/1", "devices/door/result/1", "nodes/door/status", "nodes/box/inject", "run/submit"]
    keys = credentials_folder(testbed.broker_port)
    with (
        device(testbed, "door", *everything) as door,
        device(testbed, "window") as window,
        mqtt_client(testbed.broker_port, keys, "operator", "toof/v1/#") as witness,
    ):
        assert window.ask("secret", b"abc") == ("result/secret", b"cba")
        for topic in denied:
            door.publish(f"toof/v1/{topic}", b"forged")
        door.publish("toof/v1/devices/door/task/last", b"abc")
        wait_for(lambda: all(any(each.topic.endswith("result/last") for each in c.heard) for c in (door, witness)))
        assert {each.topic for each in door.heard} == {"toof/v1/devices/door/result/last"}
        assert b"forged" not in {each.payload for each in witness.heard}


def test_a_name_keeps_its_kind(testbed):
    testbed.login("door", "--device")
    for arguments, error in [
        (["door"], "is a device's account"),
        (["box", "--device"], "is a helper's account"),
        (["--device"], "belongs to a service"),
    ]:
        assert error in toof("credentials", *arguments, "--broker", testbed.broker, code=2).stderr


def test_mosquittos_clients_and_the_examples_are_whole_clients(testbed):
    if not shutil.which("mosquitto_rr"):
        pytest.skip("Mosquitto's clients are not installed")
    Path("mosquitto_rr").write_text(
        toof("credentials", "door", "--device", "--mosquitto", "--broker", testbed.broker).stdout
    )
    command = [
        "mosquitto_rr",
        "-V",
        "311",
        "-t",
        "toof/v1/devices/door/task/rr",
        "-e",
        "toof/v1/devices/door/result/rr",
    ]
    assert subprocess.check_output([*command, "-m", "abc"], env=os.environ | {"XDG_CONFIG_HOME": "."}) == b"cba\n"
    sensor = [sys.executable, ROOT / "examples/sensor.py", "abc"]
    follow = [sys.executable, ROOT / "examples/follow.py"]
    with running(*follow, env=testbed.environment(), stdout=Path("seen").open("w")):
        door = testbed.environment("door", "--device")
        assert subprocess.check_output(sensor, env=door) == b"result: cba\n"
        wait_for(lambda: subprocess.check_output(sensor, env=door) and "goes to box" in Path("seen").read_text())


@pytest.mark.parametrize("host", ["localhost", HOST])
def test_logins_outlast_a_run_and_pass_a_strict_check(tmp_path, host):
    scenario, logins, tls_port = write_scenario(tmp_path, helpers=0), [], free_port()
    env = os.environ | {"XDG_STATE_HOME": str(tmp_path), "TOOF_HOST": host, "TOOF_TLS_PORT": str(tls_port)}
    command = [*TOOF, "up", scenario, "--port", 0, "--broker-port", free_port()]
    for _ in range(2):
        with running(*command, env=env):
            ask = [*TOOF, "credentials", "pi", "--json"]
            logins.append(
                json.loads(wait_for(lambda ask=ask: subprocess.run(ask, env=env, capture_output=True).stdout))
            )
            context = ssl.create_default_context(cadata=logins[0]["ca"])
            context.verify_flags |= ssl.VERIFY_X509_STRICT
            with socket.create_connection((host, tls_port)) as plain:
                context.wrap_socket(plain, server_hostname=host).close()
            if host == "localhost":
                wrong = env | {f"TOOF_{key.upper()}": value for key, value in logins[0].items()}
                errors = toof("helper", "--broker", f"mqtts://127.0.0.1:{tls_port}", env=wrong, code=1).stderr
                assert "use the address that the certificate is for" in errors
    assert logins[0] == logins[1] and logins[0]["broker"] == f"mqtts://{host}:{tls_port}"


def test_without_a_host_everything_listens_on_loopback(tmp_path):
    with Up(tmp_path, write_scenario(tmp_path, helpers=1)) as up:
        up.until(lambda s: s["tasks"])
        sockets = [each for child in up.children() for each in child.net_connections()]
        assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        up.stop()
    assert not credentials_folder(up.broker_port).exists()


@pytest.mark.parametrize(
    ("flags", "error"),
    [
        (["--host", "192.0.2.77"], "not an address or a name of this machine"),
        (["--host", "0.0.0.0"], "expected the one address or name"),
        (["--host", f"{HOST}:8883"], "with no port"),
        (["--host", "a\nlistener 1"], "expected the one address or name"),
        (["--host", HOST, "--broker", "127.0.0.1"], "cannot go with --broker"),
    ],
)
def test_a_bad_host_is_refused_before_anything_starts(flags, error):
    assert error in toof("up", *flags, code=2).stderr
    assert not Path("runs").exists()


def test_the_brokers_old_default_host_still_means_no_tls(tmp_path):
    port = free_port()
    with running(*TOOF, "broker", "--host", "127.0.0.1", "--port", port, "--credentials", tmp_path):
        assert wait_for(lambda: announced(tmp_path))[:2] == (port, "")
