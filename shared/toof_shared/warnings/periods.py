"""A signal with no period of its own changes every 1/`rate` seconds, which is easy to overlook."""

from statistics import fmean
from typing import Any

from toof_shared.files.payload_folder import list_files
from toof_shared.model.channel import rate_mbps, transfer_s
from toof_shared.model.signals import mean_of, period_of
from toof_shared.scenario.fields import BITS_PER_KB, LOCAL, size_kb_of
from toof_shared.scenario.node_spec import NodeSpec
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.trace_specs import Trace
from toof_shared.warnings import Warnings


def unset_period(scenario: Scenario) -> Warnings:
    """With `devices`, the top level's `rate` is not the run's, so the default period is an arbitrary time."""
    found = first_without_period(scenario) if scenario.devices is not None else None
    if found is None:
        return {}
    signal, key = found
    return {
        "period_s": f"{signal} changes every {scenario.slot_s:.3g} s, which is 1 ÷ the top level's `rate`, and latency "
        f"depends on that; give that signal a `{key}`"
    }


def first_without_period(scenario: Scenario) -> tuple[str, str] | None:
    """The first signal whose period matters and is not set, in words, and the key that would set it."""
    for name in scenario.node_names():
        for quantity, spec in _lasting_signals(scenario, name).items():
            if period_of(spec, 1) != period_of(spec, 2):
                return f"the {quantity} of {name}", "step_s" if isinstance(spec, Trace) else "period_s"
    return None


def _lasting_signals(scenario: Scenario, name: str) -> dict[str, Any]:
    """The signals that act on a task over a period of time, not just at one instant."""
    node = scenario.as_written(name)
    signals: dict[str, Any] = {"cpu_ghz": node.cpu_ghz, "slowdown": node.slowdown, "load": node.load}
    if scenario.has_radio and name != LOCAL and not scenario.is_ranged(name):
        if node.link_mbps is not None:
            signals["link_mbps"] = node.link_mbps
        elif node.cqi != NodeSpec().cqi or _default_channel_matters(scenario, scenario.node(name)):
            signals["cqi"] = node.cqi
    return signals if node.capacity else {}


def _default_channel_matters(scenario: Scenario, node: NodeSpec) -> bool:
    """Whether, at its worst, an upload takes most of a task's time, and half the time until the next task."""
    for group in scenario.by_group().values():
        workload = group.workload.of_all_devices()
        size_kb, complexity = mean_of(workload.size_kb, "size_kb"), mean_of(workload.complexity, "complexity")
        if workload.payloads:
            size_kb = fmean(map(size_kb_of, list_files(workload.payloads).values()))
        upload_s = transfer_s(size_kb, rate_mbps(1, scenario.bandwidth_mhz))
        running_s = BITS_PER_KB * size_kb * complexity / (1e9 * mean_of(node.cpu_ghz, "cpu_ghz"))
        if upload_s >= 2 * running_s and upload_s >= group.slot_s / 2:
            return True
    return False
