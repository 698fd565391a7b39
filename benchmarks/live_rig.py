"""Starts a testbed for a benchmark, and reads its processes."""

import json
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, contextmanager
from pathlib import Path

import psutil

from toof import ToofError
from toof.http import Monitor
from toof_shared.runtime.ports import free_port

TOOF = [sys.executable, "-m", "toof"]


@contextmanager
def started(*command, **options):
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.terminate()


class Testbed:
    def __init__(self, process, port, out):
        self.url = f"127.0.0.1:{port}"
        self.process, self.monitor, self.out = process, Monitor(self.url), out

    def state(self):
        return self.monitor.call("GET", "/api/state")

    def await_decision(self):
        while self.process.poll() is None:
            try:
                if self.monitor.call("GET", "/api/decisions?count=1"):
                    return
            except ToofError:
                pass
            time.sleep(0.05)
        raise SystemExit("the testbed did not start")

    def services(self):
        """Each child by its command, a broker with the server that it runs."""
        return [(c.cmdline()[4], [c, *c.children()]) for c in psutil.Process(self.process.pid).children()]

    def total(self, measure):
        sums = {}
        for name, processes in self.services():
            sums[name] = sums.get(name, 0) + sum(map(measure, processes))
        return sums

    def processor_s(self):
        return sum(self.total(lambda process: sum(process.cpu_times()[:2])).values())

    def cores_over(self, seconds):
        def spent():
            return self.total(lambda process: sum(process.cpu_times()[:2]))

        before, _, after = spent(), time.sleep(seconds), spent()
        return {name: round((after[name] - before[name]) / seconds, 3) for name in after}

    def column(self, query):
        with closing(sqlite3.connect(self.out / "run.sqlite")) as db:
            return [value for (value,) in db.execute(query)]

    def stop(self):
        self.process.terminate()
        return json.loads(self.process.communicate()[0])


@contextmanager
def testbed(scenario, *arguments, env=None):
    with tempfile.TemporaryDirectory() as scratch:
        path, port, out = Path(scratch, "scenario.yaml"), free_port(), Path(scratch, "run")
        path.write_text(json.dumps(scenario))
        command = [*TOOF, "up", path, "--port", port, "--out", out, "--json", *arguments]
        with started(*command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=env) as process:
            running = Testbed(process, port, out)
            running.await_decision()
            yield running
