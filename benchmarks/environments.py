"""The processor time of a decision in `parallel_env` and in `aec_env`. The two run at once on one core."""

import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

from toof.gym import aec_env, parallel_env

SECONDS = 20
# The number of phones, and the slot. Each phone makes 3 tasks a second, and there is a server for every ten.
CASES = [(50, 0.1), (50, 1 / 3), (50, 0.01), (10, 0.1), (500, 0.1)]


def in_parallel(env, seed):
    _, infos = env.reset(seed=seed)
    while env.agents:
        infos = env.step({agent: info["task"] % len(env.nodes) for agent, info in infos.items()})[4]


def in_turn(env, seed):
    env.reset(seed=seed)
    for _ in env.agent_iter():
        _, _, _, truncated, info = env.last()
        env.step(None if truncated else info["task"] % len(env.nodes))


def microseconds(make, play, devices, slot_s):
    warnings.simplefilter("ignore")
    world = {"extends": "phones", "devices": devices, "helpers": devices // 10}
    env = make(world | {"workload": {"arrivals": {"slot_s": slot_s}}}, 3000, "latency", "context")
    play(env, seed=0)  # It pays for imports.
    began, until, episodes = time.process_time(), time.monotonic() + SECONDS, 0
    while time.monotonic() < until:
        episodes += 1
        play(env, seed=episodes)
    return 1e6 * (time.process_time() - began) / (3000 * episodes)


def main():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print("| phones | chance of a task in a slot | parallel_env, µs | aec_env, µs | ratio |")
    with ProcessPoolExecutor(2) as pool:
        for devices, slot_s in CASES:
            sides = (parallel_env, in_parallel), (aec_env, in_turn)
            running = [pool.submit(microseconds, *side, devices, slot_s) for side in sides]
            parallel, aec = (each.result() for each in running)
            print(f"| {devices} | {3 * slot_s:.2g} | {parallel:.0f} | {aec:.0f} | {parallel / aec:.2f} |", flush=True)


if __name__ == "__main__":
    main()
