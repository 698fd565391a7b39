"""This checkout beside version 0.3.0 from git's history, on loopback: a task of 4 MiB, and `demo`'s processor time."""

import os
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import mean, median

import toof
from links import SCENARIO, request
from live_rig import testbed

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import release

TASKS, WATCH_S = 30, 40


def both(stack, scenario, released, order=1):
    versions = [("now", None), ("0.3.0", released)][::order]
    return {name: stack.enter_context(testbed(scenario, env=env)) for name, env in versions}


def large_tasks(released):
    """The two take turns, so that the host's changing speed meets both."""
    with ExitStack() as stack:
        # One generated task shows that it has started.
        testbeds = both(stack, SCENARIO | {"helpers": 1, "rate": 0.001, "timeout_s": 600}, released)
        for direction in ("up", "down"):
            latencies, waits = {name: [] for name in testbeds}, {name: [] for name in testbeds}
            for _ in range(TASKS):
                for name, each in testbeds.items():
                    time.sleep(0.3)  # The other has finished storing its task.
                    began = time.perf_counter()
                    latencies[name].append(toof.Client(each.url).submit(request(direction, 4 << 20)).latency_s)
                    waits[name].append(time.perf_counter() - began)
            for name in testbeds:
                print(
                    f"4 MiB {direction}, {name}: a median latency of {1000 * median(latencies[name]):.0f} ms, "
                    f"and {1000 * median(waits[name]):.0f} ms at the client"
                )


def demo(released):
    """Both run at once on one core, at a rate that lets them fit. Which starts first is worth up to 2%."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    ratios = []
    for order in (1, -1) * 3:
        with ExitStack() as stack:
            testbeds = both(stack, {"extends": "demo", "rate": 25}, released, order)
            time.sleep(5)
            before = {name: each.processor_s() for name, each in testbeds.items()}
            time.sleep(WATCH_S)
            spent_s = {name: each.processor_s() - before[name] for name, each in testbeds.items()}
        ratios.append(spent_s["now"] / spent_s["0.3.0"])
    print(f"demo: {mean(ratios):.3f}× the processor time of 0.3.0, from {min(ratios):.3f} to {max(ratios):.3f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | release.unpack(scratch, "0.3.0")
        large_tasks(environment)
        demo(environment)
