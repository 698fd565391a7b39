"""The page's payload and the monitor's memory after ten thousand decisions, and after twenty times as many.

The simulator feeds the monitor's own node, record and HTTP app through the wire format, in this one process.
"""

import asyncio
import tempfile
from pathlib import Path

import httpx
import psutil

from toof import scenarios
from toof.simulator import Simulation
from toof_monitor.live.node import MonitorNode
from toof_monitor.live.requests import Requests
from toof_monitor.record.tables import Record
from toof_monitor.web.api import make_app
from toof_shared.protocol import wire
from toof_shared.protocol.messages import Batch, Beacon, Report, TaskNodeState

POLLED = ("state", "decisions?count=200", "history?span=recent", "history?span=whole", "nodes/local/weights")
POLLED += ("events", "nodes/helper-2/history?span=whole")
STOPS = [10_000, 200_000]


async def measure(folder):
    simulation = Simulation(scenarios.load("demo", {"tasks": STOPS[-1]}), engine="protocol")
    monitor, run, loop = MonitorNode(lambda _: Record(folder)), simulation.run_id, asyncio.get_running_loop()
    app = make_app(monitor, Requests(monitor, print), lambda: True)
    page = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1/api/")

    def receive(message):
        monitor.handle(wire.decode(wire.topic_of(message), wire.encode(message)), loop.time())
        monitor.tick(loop.time())

    receive(TaskNodeState(Beacon(run, "b", "real", "running", 0, 0), "toof", ["toof"], 50, 50, False, 0, {}, {}))
    figures = []
    for heard in simulation.engine.play():
        receive(heard if isinstance(heard, Report) else Batch(run, monitor.recorder.next, heard))
        if len(figures) < len(STOPS) and monitor.recorder.history.total().counts["mean_regret"] >= STOPS[len(figures)]:
            for helper in (*simulation.engine.helpers.values(), *simulation.engine.queues.cores.values()):
                receive(helper.status())
            payload = sum([len((await page.get(path)).raise_for_status().content) for path in POLLED])
            figures.append((payload / 1000, psutil.Process().memory_info().rss / 2**20))
    return figures


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        early, late = asyncio.run(measure(Path(scratch)))
    for name, first, last in zip(("payload, kB", "resident memory, MiB"), early, late, strict=True):
        print(f"{name}: {first:.1f} then {last:.1f}, {last / first:.2f}x")
