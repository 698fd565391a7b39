"""Small scenarios whose results can be worked out by hand, and checks on the runs that they give."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest

import toof
from rig import exported

STILL = {"cpu_ghz": 1, "cqi": 15, "load": 0}
NO_SENDING = {"bandwidth_mhz": 1e6}
IDLE = {"load": 0}


def one_server(service_s, server=None, **keys):
    """A task of 1 KB takes `service_s`, which may be a signal's span."""
    complexity = {"uniform": [125_000 * s for s in service_s]} if isinstance(service_s, list) else 125_000 * service_s
    workload = {"size_kb": 1, "complexity": complexity} | keys.pop("workload", {})
    nodes = {"server": STILL | (server or {}), "local": STILL | {"capacity": 0}}
    return {"policy": "round-robin", "nodes": nodes, "workload": workload, **NO_SENDING, **keys}


def edge(link_mbps, node=None, **keys):
    """By default a task is 8 Mbit, and runs for 0.1 s."""
    workload = {"size_kb": 1000, "complexity": 100} | keys.pop("workload", {})
    nodes = {"edge": STILL | {"cpu_ghz": 8, "capacity": 1000, "link_mbps": link_mbps} | (node or {})}
    nodes |= {"local": STILL | {"capacity": 0}} | keys.pop("nodes", {})
    return {"uplink": "queued", "policy": "round-robin", "send_w": 1, "nodes": nodes, "workload": workload, **keys}


def arrivals_at(times_s):
    Path("times.txt").write_text("".join(f"{at!r}\n" for at in map(float, times_s)))
    return {"arrivals": {"trace": "times.txt", "time_unit": "s"}}


def column(folder, name):
    return np.array([float(row[name]) for row in exported(folder)])


def expect_mean(values, expected, within):
    error = values.reshape(20, -1).mean(axis=1).std(ddof=1) / math.sqrt(20)  # Batch means: waits are correlated.
    assert error < within * expected
    assert values.mean() == pytest.approx(expected, abs=4 * error)


class Witness(toof.Policy):
    """Notes what it is shown, and takes the first candidate."""

    def __init__(self, seen):
        self.seen = seen

    def __deepcopy__(self, memo):
        return self

    def choose(self, nodes, features, context):
        cqis = {node: int(cqi) for node, cqi in zip(nodes, context.cqi, strict=True) if node != "local"}
        self.seen.append((context, cqis))
        return 0


def witnessed(world, **keys):
    """Each decision's context, and the CQI of each helper among its candidates."""
    seen = []
    with warnings.catch_warnings(action="ignore"):
        toof.simulate({"defaults": IDLE} | world, policy=Witness(seen), **keys)
    return seen
