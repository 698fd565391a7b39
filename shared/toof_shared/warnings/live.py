"""Warnings about a live run: its helpers, its real work, and the machine that it runs on."""

import hashlib
from collections.abc import Collection, Sequence

from toof_shared.errors import one_line, some_of
from toof_shared.scenario.scenario import Scenario
from toof_shared.warnings import Warnings


def absent_helpers(helpers: Sequence[str]) -> Warnings:
    """`helpers` are the scenario's helpers that have not joined by the run's start."""
    if not helpers:
        return {}
    return {
        "absent": f"going on without {some_of(helpers, 5)}, which may still join; under Compose, `toof compose "
        "SCENARIO` writes a file with all of a scenario's helpers"
    }


def rate_not_held(held: float, asked: float) -> Warnings:
    return {
        "rate": f"this machine holds {held:.0f} tasks a second of the {asked:g} asked for, so latency and staleness "
        "are its own; lower --rate, or use --clock lockstep"
    }


def ignored_keys(scenario: Scenario, helper: str, *, reports_rate: bool, samples_queue: bool) -> Warnings:
    """A helper of an earlier release, or someone else's helper, may ignore some of its keys in the scenario."""
    spec, found = scenario.node(helper), {}
    if scenario.has_radio and spec.link_mbps is not None and not reports_rate:
        found[f"untold {helper}"] = (
            f"{helper} does not report its link's rate, so uploads use the rate of its CQI, not its `link_mbps`"
        )
    if spec.refresh_s and not samples_queue:
        found[f"fresh {helper}"] = f"{helper} does not follow `refresh_s`, so its queue is known better than you meant"
    return found


def needs_every_slot(helper: str) -> Warnings:
    return {
        "slots": f"{helper} does not report when it needs a round, so a task that waits for it moves only once a slot, "
        "and latency comes out too high; see docs/reference/protocol.md"
    }


def keeps_late_tasks(node: str) -> Warnings:
    return {f"keeps {node}": f"{node} does not drop a task at its deadline or timeout, so such tasks hold up its queue"}


def lacking_feature(node: str, feature: str) -> Warnings:
    return {f"lacks {node}": f"{node} gets no work: its status has no {feature!r} under `extras`"}


def failed_task(node: str, error: str) -> Warnings:
    return {f"error {node}": f"{node} failed a task: {one_line(error)}"}


def lacking_handler(nodes: Sequence[str]) -> Warnings:
    return {
        "handler": f"no submitted task or payload file goes to {some_of(nodes)}, for lack of a handler or a service in "
        "a run that has one; start a helper with the run's scenario or with --handler, or set `capacity: 0`"
    }


def hash_as_result(helper: str, payload: bytes, result: bytes) -> Warnings:
    """For a submitted task on a helper from before version 0.4.0, which does not report whether it has a handler."""
    if len(result) != 64 or result != hashlib.sha256(payload).hexdigest().encode():
        return {}
    return {
        f"hash {helper}": f"{helper} answered a submitted task with its SHA-256, as a helper with no handler does; "
        "start it with the run's scenario or with --handler"
    }


def ineffective_keys(keys: Collection[str], *, has_handler: bool, sends_for_real: bool) -> Warnings:
    """A warning for each of these keys of a node that will not change how long its tasks take.

    `sends_for_real` means that tasks are submitted and that the uplink is free, so no modelled radio delays them.
    """
    found = {}
    if has_handler and "cpu_ghz" in keys:
        found["cpu_ghz"] = (
            "`cpu_ghz` changes only the speed that a node with a handler states, and the handler runs as fast as "
            "before; to slow it down, use `--slowdown`, or `slowdown` in a scenario"
        )
    for key in ("link_mbps", "cqi"):
        if sends_for_real and key in keys:
            found[key] = (
                f"`{key}` does not slow down a submitted task, which crosses the real network at its own speed; "
                "that needs `uplink: queued` in the scenario"
            )
    return found
