"""The demo beside the first release's, as processes and under Compose: medians of alternating runs.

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

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import release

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
def processes(_source, environment):
    def start(port):
        return started(*TOOF, "up", "--port", port, env=os.environ | environment, **QUIET)

    measure(start)  # Leaves the bytecode on disk.
    yield start


@contextmanager
def compose(source, _environment):
    project = f"toof-bench-{secrets.token_hex(3)}"
    command = ["docker", "compose", "--project-directory", source, "--project-name", project]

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
    released = release.unpack("release")
    for way, count in ((processes, 7), (compose, 3)):
        if way.__name__ in sys.argv or len(sys.argv) == 1:
            with way(release.ROOT, {}) as ours, way(Path("release").resolve(), released) as theirs:
                pairs = [(measure(ours), measure(theirs)) for _ in range(count)]
            for at, what in enumerate(("seconds to the first decision", "cores", "staleness, ms")):
                new, old = (median(pair[side][at] for pair in pairs) for side in (0, 1))
                ratios = ", ".join(f"{a[at] / b[at]:.2f}" for a, b in pairs)
                print(f"{way.__name__}, {what}: {new:.2f}, the release {old:.2f}: {new / old:.2f}x ({ratios})")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        main()
