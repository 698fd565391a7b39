"""The learner, the simulator, `compare` and the trace reader, and how they scale. Medians of alternating runs."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

import peers
import toof
from toof_shared.scenario.trace_specs import Trace

TOOF = [sys.executable, "-m", "toof"]
fresh = (f"scratch-{number}" for number in count())


def seconds(*actions, repeats=5):
    def timed(action):
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    return [
        statistics.median(column) for column in zip(*([timed(a) for a in actions] for _ in range(repeats)), strict=True)
    ]


def learning(make, nodes, steps):
    rng = np.random.default_rng(0)
    names, truth = [f"helper-{n}" for n in range(nodes)], rng.random((nodes, 5)) * [-3, -3, -3, 3, 3]
    tables = rng.uniform(-1, 1, (500, nodes, 5)) / np.sqrt(5)
    bits = (rng.random((500, nodes)) < 1 / (1 + np.exp(-(tables * truth).sum(axis=2)))).tolist()

    def play():
        policy = make()
        for step in range(steps):
            x = tables[step % 500]
            row = policy.choose(names, x)
            policy.learn(names[row], x[row], bits[step % 500][row])

    return play


def policies():
    def ours(name, radius=4):
        return lambda: toof.make_policy(name, radius=radius)

    makers = {
        "toof": ours("toof"),
        "toof, radius 1": ours("toof", 1),
        "adaptive": ours("adaptive"),
        "Vowpal Wabbit": lambda: peers.VowpalWabbit(weights="per-node"),
        "MABWiser": peers.LinUcb,
    }
    times = dict(zip(makers, seconds(*(learning(make, 10, 2000) for make in makers.values())), strict=True))
    for name, each in times.items():
        peer = min(times["Vowpal Wabbit"], times["MABWiser"])
        print(f"{name}: {each / 2000 * 1e6:.0f} µs, {peer / each:.1f}x the faster peer")
    for name in ("toof", "adaptive"):
        few, many = seconds(*(learning(ours(name), nodes, 3000) for nodes in (100, 1000)), repeats=3)
        print(f"{name} with 1,000 nodes takes {many / few:.1f}x the time of 100")


def simulator(tasks=5000):
    worlds = {"demo": "toof", "phones": "random", "herd": "fastest"}
    runs = [partial(toof.simulate, name, policy=policy, tasks=tasks) for name, policy in worlds.items()]
    times = seconds(*(lambda run=run: run(out=next(fresh)) for run in runs))
    for (name, policy), each in zip(worlds.items(), times, strict=True):
        print(f"{name} under {policy}, with recording: {tasks / each:,.0f} tasks a second")


def growth():
    def cost(tasks):
        began = time.perf_counter()
        command = [*TOOF, "simulate", "--tasks", str(tasks), "--out", next(fresh)]
        usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).pid, 0)[2]
        return time.perf_counter() - began, usage.ru_maxrss

    short, long = cost(5000), cost(50_000)
    print(f"ten times the tasks: {long[0] / short[0]:.1f}x the time, {long[1] / short[1]:.2f}x the memory")


def cores():
    def command(jobs):
        return lambda: subprocess.run(
            [*TOOF, "compare", "--seeds", "4", "--jobs", str(jobs), "--out", next(fresh)],
            capture_output=True,
            check=True,
        )

    one, two = seconds(command(1), command(2), repeats=3)
    print(f"compare: {one:.1f} s on one core, {two:.1f} s on two: {one / two:.2f}x")


def own_code():
    Path("mine.py").write_text("class Mine:\n    def choose(self, nodes, features):\n        return 0\n")
    compare = partial(toof.compare, policies=["mine.py:Mine"], tasks=1, jobs=1)
    few, many = seconds(partial(compare, seeds=2), partial(compare, seeds=22), repeats=3)
    print(f"compare: each further run of a user's policy costs {(many - few) / 20:.2f} s, apart from its tasks")


def traces():
    def reading(rows):
        path = Path(next(fresh))
        path.write_text(
            "time,v\n" + "".join(f"{time.strftime('%F %T', time.gmtime(n))},{n % 97}.5\n" for n in range(rows))
        )
        return lambda: (path.touch(), Trace(trace=str(path), column="v", time_column="time").read())

    few, many = seconds(reading(20_000), reading(200_000), repeats=3)
    print(f"ten times a trace's rows: {many / few:.1f}x the time; {200_000 / many:.0f} rows a second")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        # Memory first: a child's peak counts what its parent held when it forked.
        for part in (growth, policies, simulator, cores, own_code, traces):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part()
