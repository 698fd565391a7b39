"""The round of faults that is played both on processes and under Compose."""

import signal

from rig import wait_for

BACK_WITHIN_S = 5


def kill_each_in_turn(testbed, process_of, broker_answers):
    """`process_of(service)` is its process just now, or None."""
    testbed.http.post("/api/control", json={"policy": "round-robin"}).raise_for_status()
    first = testbed.until(lambda s: s["tasks"] > 50 and s["policy"] == "round-robin")
    # A service is back once it has started up; the clock for tasks to flow runs from there.
    signs_of_life = {
        "helper-2": lambda: testbed.node_state("helper-2") == "online",
        "broker": broker_answers,
        "task-node": lambda: testbed.node_state("local") == "online",
        "monitor": lambda: testbed.http.get("/healthz").is_success,
    }
    for service, is_back in signs_of_life.items():
        victim = process_of(service)
        victim.send_signal(signal.SIGKILL)
        wait_for(lambda service=service, victim=victim: process_of(service) not in (None, victim))
        wait_for(is_back)
        expect_flow(testbed)

    paused = process_of("helper-2")
    paused.send_signal(signal.SIGSTOP)
    try:
        testbed.until(lambda s: not s["nodes"]["helper-2"]["online"] and s["withdrawn"].get("silent"))
    finally:
        paused.send_signal(signal.SIGCONT)
    last = expect_flow(testbed)
    assert (last["run"], last["policy"]) == (first["run"], "round-robin")
    assert last["scored"] >= last["outcomes"]["done"]


def expect_flow(testbed):
    counts = []

    def grew(state):
        if "helper-2" in state["nodes"] and state["run"]:
            counts.append(state["nodes"]["helper-2"]["offloaded"])
        return counts and counts[-1] >= counts[0] + 3

    return testbed.until(grew, BACK_WITHIN_S)
