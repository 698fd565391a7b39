"""The two engines beside version 0.3.0 from git's history, with no record.

The three run at once on one core, and count processor time. Name some cases to run only those, or `memory`.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import release

TASKS = 50_000


class OneLine:
    def choose(self, nodes, features, context):
        return int((context.transfer_s + (context.queue_length + 1) * context.cycles / 1e9 / context.cpu_ghz).argmin())


def simulation(scenario, policy):
    def run(tasks, **engine):
        import toof

        toof.simulate(scenario, policy=policy, tasks=tasks, **engine)

    return run


def environment(tasks, **engine):
    import gymnasium

    import toof.gym  # noqa: F401

    env = gymnasium.make("Offload-v0", scenario="phones", tasks=tasks, observation="context", **engine)
    env.reset(seed=0)
    for step in range(tasks):
        if env.step(step % env.action_space.n)[3]:
            break


CASES = {
    "phones-random": simulation("phones", "random"),
    "phones-one-line": simulation("phones", OneLine),
    "phones-fastest": simulation("phones", "fastest"),
    "demo-toof": simulation("demo", "toof"),
    "demo-adaptive": simulation("demo", "adaptive"),
    "herd-shortest-queue": simulation("herd", "shortest-queue"),
    "phones-step": environment,
}


def time_one(case, engine=None):
    """The first run pays for imports. It then reports each run, so that the core stays as busy as it was."""
    options = {"engine": engine} if engine else {}
    CASES[case](200, **options)
    while True:
        began = time.process_time()
        CASES[case](TASKS, **options)
        print(1e6 * (time.process_time() - began) / TASKS, flush=True)


def side_by_side(case, released):
    """The mean µs a task of each side, over all the runs that it made while the slowest made one."""
    command = [sys.executable, "-W", "ignore", __file__, "--time", case]
    sides = [([], released), (["protocol"], None), (["direct"], None)]
    started = [subprocess.Popen(command + engine, env=env, stdout=subprocess.PIPE) for engine, env in sides]
    try:
        firsts = [process.stdout.readline() for process in started]
    finally:
        for process in started:
            process.kill()
    runs = [[first, *process.stdout] for first, process in zip(firsts, started, strict=True)]
    return [sum(map(float, times)) / len(times) for times in runs]


def memory():
    def peak_mib(tasks):
        command = [sys.executable, "-m", "toof", "simulate", "phones", "--no-record", "--tasks", str(tasks)]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        return os.wait4(process.pid, 0)[2].ru_maxrss / 1024

    print(f"phones: {peak_mib(50_000):.1f} MiB for 50,000 tasks, and {peak_mib(1_000_000):.1f} MiB for a million")


def main(cases):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print("| case | 0.3.0, µs | protocol, µs | direct, µs | protocol's gain | direct's gain |")
    with tempfile.TemporaryDirectory() as scratch:
        released = os.environ | release.unpack(scratch, "0.3.0")
        for case in cases:
            old, protocol, direct = side_by_side(case, released)
            gains = f"{old / protocol:.2f}× | {old / direct:.2f}×"
            print(f"| {case} | {old:.0f} | {protocol:.0f} | {direct:.0f} | {gains} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--time"]:
        time_one(*sys.argv[2:])
    elif sys.argv[1:] == ["memory"]:
        memory()
    else:
        main(sys.argv[1:] or CASES)
