"""`toof view`, as a process and within the test's own."""

import asyncio
import signal
import subprocess
import warnings
from contextlib import closing, contextmanager
from pathlib import Path

import httpx

from rig import TOOF, Monitored, running
from toof import simulate
from toof_monitor.analysis.finished_run import FinishedRun
from toof_monitor.viewer import make_app


def recorded(scenario, out="run", **options):
    with warnings.catch_warnings(action="ignore"):
        simulate(scenario, out=out, **options)
    return Path(out)


@contextmanager
def api_of(folder):
    """Yields a function that gets a route under /api."""
    with closing(FinishedRun(Path(folder))) as run:
        client = httpx.AsyncClient(transport=httpx.ASGITransport(make_app(run)), base_url="http://127.0.0.1/api")
        yield lambda route, **params: asyncio.run(client.get(route, params=params)).raise_for_status().json()


@contextmanager
def viewing(folder, **options):
    with running(*TOOF, "view", folder, "--port", 0, stdout=subprocess.PIPE, text=True, **options) as process:
        view = Monitored(int(process.stdout.readline().rpartition(":")[2]))
        with view.http:
            yield view
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
