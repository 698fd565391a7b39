"""The live testbed beside bare paho and aiomqtt on the same Mosquitto at QoS 0, and beside the simulator."""

import asyncio
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import aiomqtt
import paho.mqtt.client as paho
import psutil

import toof
from live_rig import TOOF, started, testbed
from toof_broker import mosquitto
from toof_shared.runtime.ports import answers, free_port

TINY = {
    "workload": {"size_kb": 1, "complexity": 1},
    "defaults": {"load": 0, "capacity": 1000, "cqi": {"walk": [1, 15], "period_s": 5}},
    "status_hz": 1,
}


def client(port):
    return aiomqtt.Client("127.0.0.1", port, socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)])


async def echo(port):
    async with client(port) as link:
        await link.subscribe("request")
        print(flush=True)
        async for message in link.messages:
            await link.publish("reply", message.payload)


async def round_trips(port, count, gap_s):
    """One in flight."""
    times = []
    async with client(port) as link:
        await link.subscribe("reply")
        for _ in range(count):
            began = time.perf_counter()
            await link.publish("request", b"x" * 150)
            await anext(link.messages)
            times.append(time.perf_counter() - began)
            if gap_s:
                await asyncio.sleep(gap_s)
    return times


@contextmanager
def broker_with_echo():
    port = free_port()
    with tempfile.TemporaryDirectory() as scratch:
        (settings := Path(scratch, "conf")).write_text(
            f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        )
        with started(mosquitto.find(), "-c", settings, stderr=subprocess.DEVNULL):
            while not answers("127.0.0.1", port):
                time.sleep(0.05)
            with started(sys.executable, __file__, "--echo", port, stdout=subprocess.PIPE) as replier:
                replier.stdout.readline()
                yield port


def round_trip():
    with broker_with_echo() as port:
        bare = statistics.median(asyncio.run(round_trips(port, 500, 0.02)))
        with testbed({"tasks": 1000}, "--broker", f"127.0.0.1:{port}") as up:
            up.process.wait()
            ours = statistics.median(
                up.column("SELECT wait_s FROM bits JOIN offers USING (task, attempt) WHERE node != 'local'")
            )
    print(f"offer to bit {1000 * ours:.2f} ms, bare {1000 * bare:.2f} ms: {ours / bare:.2f}x")


def paho_client(port, topic, on_message):
    link = paho.Client(paho.CallbackAPIVersion.VERSION2)
    link.on_message = on_message
    link.connect("127.0.0.1", port)
    link.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    link.subscribe(topic)
    return link


def paho_echo(port):
    link = paho_client(port, "ask", lambda link, _, message: link.publish("answer", message.payload))
    link.on_subscribe = lambda *_: print(flush=True)
    link.loop_forever()


def pipelined_rate(port, in_flight, seconds=6):
    """Round trips a second with bare paho at both ends."""
    answers = count()

    def ask_again(link, _, message):
        next(answers)
        link.publish("ask", message.payload)

    with started(sys.executable, __file__, "--paho-echo", port, stdout=subprocess.PIPE) as replier:
        replier.stdout.readline()
        link, until = paho_client(port, "answer", ask_again), time.perf_counter() + seconds
        for _ in range(in_flight):
            link.publish("ask", b"x" * 150)
        while time.perf_counter() < until:
            link.loop()
        link.disconnect()
    return next(answers) / seconds


def highest_rate(helpers=9):
    """Held: 98% of the tasks asked for in 6 s reach the record, and none is rejected."""
    scenario = TINY | {"nodes": {"local": {"capacity": 0}}, "helpers": helpers}
    with broker_with_echo() as port:
        bare, held = pipelined_rate(port, in_flight=helpers), 0
        with testbed(scenario, "--broker", f"127.0.0.1:{port}") as up:
            for rate in (200 * 1.15**step for step in range(30)):
                up.monitor.call("POST", "/api/control", {"rate": rate})
                time.sleep(1)
                first, cores, last = up.state(), up.cores_over(6), up.state()
                if last["tasks"] - first["tasks"] < 0.98 * 6 * rate or last["outcomes"].keys() != {"done"}:
                    break
                held = rate
    print(f"held {held:.0f} tasks a second, bare paho {bare:.0f} round trips: {held / bare:.2f}x")
    print(f"cores in use at the step that failed: {cores}")


def footprint():
    imports = "import asyncio, paho.mqtt.client; from pydantic import BaseModel; print(flush=True); input()"
    with started(sys.executable, "-c", imports, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as bare:
        bare.stdout.readline()
        bare_mib = psutil.Process(bare.pid).memory_info().rss / 2**20
    port = free_port()
    with testbed({}, "--broker-port", port) as up:
        total_mib = sum(up.total(lambda process: process.memory_full_info().pss).values()) / 2**20
        # Alone, as in a container: the launcher's own helpers share their memory with it.
        address = ["--broker", f"127.0.0.1:{port}"]
        subprocess.run([*TOOF, "credentials", "guest", *address], check=True, stdout=subprocess.DEVNULL)
        with started(*TOOF, "helper", "--name", "guest", *address) as helper:
            while "guest" not in up.state()["share"]:
                time.sleep(0.5)
            mib = psutil.Process(helper.pid).memory_info().rss / 2**20
    print(f"the demo's services hold {total_mib:.0f} MiB")
    print(f"a helper holds {mib:.1f} MiB, the bare imports {bare_mib:.1f}: {mib / bare_mib:.2f}x")


def fidelity():
    scenario = {"policy": "round-robin", "tasks": 6000}
    with testbed(scenario) as up:
        up.process.wait()
        live, simulated = up.stop(), toof.simulate(scenario)
    for key in ("happy_rate", "mean_queue_length", "mean_latency_s"):
        print(f"{key}: live {live[key]:.4f}, simulated {simulated[key]:.4f}: {live[key] / simulated[key] - 1:+.1%}")


if __name__ == "__main__":
    if "--paho-echo" in sys.argv:
        paho_echo(int(sys.argv[-1]))
    if "--echo" in sys.argv:
        asyncio.run(echo(int(sys.argv[-1])))
    for part in (footprint, round_trip, highest_rate, fidelity):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
