"""What the demo costs, as processes and under Compose: medians of several runs.

Processor time is the whole machine's, so that Docker's own work counts. Run nothing else meanwhile.
"""

import os
import secrets
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from subprocess import DEVNULL

import psutil

from live_rig import TOOF, Testbed, started
from toof_shared.runtime.ports import free_port

ROOT = Path(__file__).resolve().parents[1]
SETTLE_S, WATCH_S = 4, 15
QUIET = {"stdout": DEVNULL, "stderr": DEVNULL}


def busy_s():
    times = psutil.cpu_times()
    return times.user + times.nice + times.system + times.irq + times.softirq


def measure(start):
    """Seconds until the monitor shows a decision, cores in use after that, and the mean staleness in ms."""
    port, began = free_port(), time.perf_counter()
    with start(port) as process:
        up = Testbed(process, port, None)
        up.await_decision()
        first_s = time.perf_counter() - began
        time.sleep(SETTLE_S)
        before = busy_s()
        time.sleep(WATCH_S)
        return first_s, (busy_s() - before) / WATCH_S, 1000 * up.state()["mean_staleness_s"]


@contextmanager
def processes():
    def start(port):
        return started(*TOOF, "up", "--port", port, **QUIET)

    measure(start)  # Leaves the bytecode on disk.
    yield start


@contextmanager
def compose():
    project = f"toof-bench-{secrets.token_hex(3)}"
    command = ["docker", "compose", "--project-directory", ROOT, "--project-name", project]

    @contextmanager
    def start(port):
        try:
            with started(*command, "up", env=os.environ | {"TOOF_PORT": str(port)}, **QUIET) as process:
                yield process
        finally:
            subprocess.run([*command, "down", "--volumes"], check=True, **QUIET)

    subprocess.run([*command, "build"], check=True, **QUIET)
    try:
        yield start
    finally:
        subprocess.run(["docker", "rmi", "--no-prune", f"{project}-node", f"{project}-broker"], **QUIET)


def main():
    for way, count in ((processes, 5), (compose, 3)):
        if way.__name__ in sys.argv or len(sys.argv) == 1:
            with way() as start:
                runs = [measure(start) for _ in range(count)]
            measures = ("seconds to the first decision", "cores", "staleness, ms")
            for what, values in zip(measures, zip(*runs, strict=True), strict=True):
                print(f"{way.__name__}, {what}: {median(values):.2f}, from {min(values):.2f} to {max(values):.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main()
