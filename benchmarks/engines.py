"""The simulator beside Ciw and plain SimPy, on the same queues. All run at once on one core, and count processor time.

Each sends Poisson tasks to a helper at random, and keeps the latency. The three means should agree.
"""

import os
import random
import subprocess
import sys
import time
from statistics import fmean
from typing import NamedTuple

TASKS = 40_000


class World(NamedTuple):
    devices: int
    rate: float  # Each device's.
    helpers: int
    size_kb: dict
    complexity: float
    cpu_ghz: float
    link_mbps: float | None = None  # With it, each device has a radio that sends one task at a time.
    load: float = 0.0  # Each helper's own.

    def draw_bits(self):
        kind, given = next(iter(self.size_kb.items()))
        return 8000 * (random.uniform(*given) if kind == "uniform" else random.expovariate(1 / given))

    def running_s(self, bits):
        return bits * self.complexity / (1e9 * self.cpu_ghz)

    @property
    def own_rate(self):
        return self.load and self.load / self.running_s(8000 * self.size_kb["exponential"])


WORLDS = {
    "ten queues": World(1, 350, 10, {"exponential": 2.5}, 1000, 1),
    "ten queues with their own load": World(1, 50, 10, {"exponential": 2.5}, 1000, 1, load=0.3),
    "50 radios and five queues": World(50, 2, 5, {"uniform": [250, 625]}, 297, 41.8, link_mbps=14),
}


def with_toof(world):
    import toof

    helper = {"cpu_ghz": world.cpu_ghz, "load": world.load, "link_mbps": world.link_mbps or 1e6, "capacity": 100_000}
    scenario = {"helpers": world.helpers, "rate": world.rate, "defaults": helper, "nodes": {"local": {"capacity": 0}}}
    scenario["workload"] = {"arrivals": "poisson", "size_kb": world.size_kb, "complexity": world.complexity}
    if world.link_mbps:
        scenario["devices"] = world.devices
    return lambda tasks: toof.simulate(scenario, policy="all-remote", tasks=tasks)["mean_latency_s"]


def with_simpy(world):
    import simpy

    def simulate(tasks):
        env, latencies_s = simpy.Environment(), []
        servers = [simpy.Resource(env) for _ in range(world.helpers)]

        def use(resource, seconds):
            with resource.request() as turn:
                yield turn
                yield env.timeout(seconds)

        def task(radio):
            arrived_s, bits = env.now, world.draw_bits()
            if world.link_mbps:
                yield from use(radio, bits / (1e6 * world.link_mbps))
            yield from use(random.choice(servers), world.running_s(bits))
            latencies_s.append(env.now - arrived_s)

        def own_task(server):
            yield from use(server, world.running_s(world.draw_bits()))

        def source(rate, make, resource):
            while rate:
                yield env.timeout(random.expovariate(rate))
                env.process(make(resource))

        for _ in range(world.devices):
            env.process(source(world.rate, task, simpy.Resource(env)))
        for server in servers:
            env.process(source(world.own_rate, own_task, server))
        env.run(tasks / (world.devices * world.rate))
        return fmean(latencies_s)

    return simulate


def with_ciw(world):
    import ciw

    class Stage(ciw.dists.Distribution):
        """A task keeps its size from stage to stage."""

        def __init__(self, seconds_for):
            self.seconds_for = seconds_for

        def sample(self, t=None, ind=None):
            if not hasattr(ind, "bits"):
                ind.bits = world.draw_bits()
            return self.seconds_for(ind.bits)

    def poisson(rate):
        return ciw.dists.Exponential(rate) if rate else None

    # With no radio, a Poisson stream that is split at random is one for each helper.
    radios, helpers = world.devices if world.link_mbps else 0, world.helpers
    at_helpers = 0 if radios else world.rate / helpers
    stages = [Stage(lambda bits: bits / (1e6 * world.link_mbps))] * radios + [Stage(world.running_s)] * helpers
    onward = [[0.0] * radios + [1 / helpers] * helpers] * radios + [[0.0] * (radios + helpers)] * helpers
    network = ciw.create_network(
        arrival_distributions={
            "ours": [poisson(world.rate)] * radios + [poisson(at_helpers)] * helpers,
            "own": [None] * radios + [poisson(world.own_rate)] * helpers,
        },
        service_distributions={"ours": stages, "own": stages},
        routing={"ours": onward, "own": onward},
        number_of_servers=[1] * (radios + helpers),
    )

    def simulate(tasks):
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(tasks / (world.devices * world.rate))
        done = [each.data_records for each in simulation.nodes[-1].all_individuals if each.customer_class == "ours"]
        return fmean(records[-1].exit_date - records[0].arrival_date for records in done)

    return simulate


ENGINES = {"TOOF": with_toof, "Ciw": with_ciw, "SimPy": with_simpy}


def time_one(engine, world):
    """The first run pays for imports. After its own, it keeps the core as busy as it was."""
    random.seed(0)
    simulate = ENGINES[engine](WORLDS[world])
    simulate(200)
    began = time.process_time()
    latency_s = simulate(TASKS)
    print(TASKS / (time.process_time() - began), latency_s, flush=True)
    while True:
        simulate(TASKS)


def main():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print(f"| queues | {' | '.join(ENGINES)} | TOOF ÷ Ciw | TOOF ÷ SimPy |")
    for world in WORLDS:
        command = [sys.executable, "-W", "ignore", __file__]
        started = [subprocess.Popen([*command, engine, world], stdout=subprocess.PIPE) for engine in ENGINES]
        try:
            found = [tuple(map(float, process.stdout.readline().split())) for process in started]
        finally:
            for process in started:
                process.kill()
        cells = [f"{speed:,.0f} ({1000 * latency_s:.1f} ms)" for speed, latency_s in found]
        ratios = [f"{found[0][0] / speed:.2f}" for speed, _ in found[1:]]
        print(f"| {world} | {' | '.join(cells + ratios)} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        time_one(*sys.argv[1:])
    else:
        main()
