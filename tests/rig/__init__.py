"""Real testbeds and brokers for the tests, driven as a user drives them."""

import csv
import io
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import paho.mqtt.client as mqtt
import psutil
import pytest
import yaml

from toof_broker import mosquitto
from toof_shared.runtime.ports import answers, free_port

ROOT = Path(__file__).parents[2]
TOOF = [sys.executable, "-m", "toof"]
BROKERS = ["embedded", "mosquitto"]


def wait_for(condition, timeout_s=90):
    """The condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while True:
        with suppress(httpx.TransportError):
            if value := condition():
                return value
        if time.monotonic() > deadline:
            pytest.fail(f"waited {timeout_s} s for the condition at line {condition.__code__.co_firstlineno}")
        time.sleep(0.1)


def toof(*arguments, code=0, **options):
    done = subprocess.run([*TOOF, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options)
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def exported(folder):
    from toof_monitor.record.reading import export_csv

    return list(csv.DictReader(io.StringIO("".join(export_csv(Path(folder))))))


def write_scenario(folder, **keys):
    path = Path(folder, "scenario.yaml")
    path.write_text(yaml.safe_dump({"extends": "demo", **keys}))
    return path


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Monitored:
    """What a user can see of a testbed through its monitor."""

    def __init__(self, port):
        self.port, self.url = port, f"http://127.0.0.1:{port}"
        self.http = httpx.Client(base_url=self.url, trust_env=False, timeout=30)

    def state(self):
        return self.http.get("/api/state").raise_for_status().json()

    def until(self, condition, timeout_s=90):
        """The first state that meets the condition."""
        return wait_for(lambda: (state := self.state()) and condition(state) and state, timeout_s)

    def node_state(self, name):
        return self.state()["nodes"].get(name, {}).get("state")

    def shares(self, tasks):
        """Each node's share of the next so many tasks."""
        before = self.until(lambda state: state["tasks"])
        after = self.until(lambda state: state["tasks"] >= before["tasks"] + tasks)
        return {
            name: (node["offloaded"] - before["nodes"].get(name, {}).get("offloaded", 0))
            / (after["tasks"] - before["tasks"])
            for name, node in after["nodes"].items()
        }


class Up(Monitored):
    """`toof up`, for a `with` block."""

    def __init__(self, folder, *arguments, env=None, program=TOOF):
        super().__init__(free_port())
        self.out, self.broker_port, self._log = Path(folder, "run"), free_port(), Path(folder, "up.log")
        command = [*program, "up", *arguments, "--out", self.out, "--port", self.port, "--json"]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*map(str, command), "--broker-port", str(self.broker_port)],
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                cwd=folder,
                env=env,
            )

    def __enter__(self):
        try:
            wait_for(lambda: self.process.poll() is not None or self.http.get("/healthz").is_success)
            assert self.process.poll() is None
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        children = self.children() if self.process.poll() is None else []
        self.process.kill()
        self.process.communicate()
        for child in children:
            with suppress(psutil.NoSuchProcess):
                child.kill()
        self.http.close()
        print(self.log)

    @property
    def log(self):
        return self._log.read_text()

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def service(self, word):
        """The child whose command is `word`, or which hosts the helper of that name."""
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.Error):
                if word in child.cmdline()[4:5] or f"--name={word}" in child.cmdline():
                    return child
        return None

    def login(self, name):
        """The environment after `eval "$(toof credentials NAME)"`."""
        exports = toof("credentials", name, "--broker", f"127.0.0.1:{self.broker_port}").stdout
        return os.environ | dict(line.removeprefix("export ").split("=") for line in exports.splitlines())

    def stop(self):
        """Ctrl-C. Returns the summary."""
        self.process.send_signal(signal.SIGINT)
        output = self.process.communicate(timeout=60)[0]
        assert self.process.returncode == 0, self.log
        assert "Traceback" not in self.log
        return json.loads(output)


@contextmanager
def running(*command, **options):
    process = subprocess.Popen(list(map(str, command)), **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.communicate(timeout=20)
        finally:
            process.kill()


@contextmanager
def broker(kind, folder, scenario="demo"):
    """Yields its port. The passwords are in `folder`."""
    if kind == "mosquitto" and not mosquitto.find():
        pytest.skip("Mosquitto is not installed")
    port = free_port()
    flags = ["--mosquitto"] if kind == "mosquitto" else []
    with running(*TOOF, "broker", scenario, *flags, "--credentials", folder, "--port", port):
        wait_for(lambda: answers("127.0.0.1", port))
        yield port


@contextmanager
def plain_mosquitto(*settings):
    """Someone else's broker, open to all on loopback. Yields its port."""
    if not mosquitto.find():
        pytest.skip("Mosquitto is not installed")
    port = free_port()
    lines = [f"listener {port} 127.0.0.1", "allow_anonymous true", "set_tcp_nodelay true", "user root", *settings]
    Path("mosquitto.conf").write_text("\n".join(lines) + "\n")
    with running(mosquitto.find(), "-c", "mosquitto.conf"):
        wait_for(lambda: answers("127.0.0.1", port))
        yield port


@contextmanager
def mqtt_client(port, keys, account, *topics):
    """A plain client, subscribed. What it receives gathers in `heard`."""
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.heard, acknowledged = [], []
    client.on_message = lambda _client, _data, message: client.heard.append(message)
    client.on_subscribe = lambda *_: acknowledged.append(True)
    client.username_pw_set(account, Path(keys, account, "password").read_text())
    client.connect("127.0.0.1", port)
    client.loop_start()
    try:
        wait_for(client.is_connected)
        for topic in topics:
            client.subscribe(topic)
        wait_for(lambda: len(acknowledged) == len(topics))
        yield client
    finally:
        client.disconnect()
        client.loop_stop()
