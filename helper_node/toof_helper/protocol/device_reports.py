"""The devices' queues as the monitor sees them: one node, `local`, however many there are."""

from dataclasses import replace
from statistics import fmean

from toof_helper.protocol.core import OWN_REFUSED
from toof_helper.protocol.device_queues import DeviceQueues
from toof_shared.limits import MAX_INJECTIONS, MAX_MODELS
from toof_shared.protocol.messages import Applied, Report, Status


def status_of(queues: DeviceQueues) -> Status:
    """Lengths and places are totals, and speed and load are means. A sleeping queue counts as it was last seen."""
    cores = list(queues.cores.values())
    first = cores[0].status()
    if len(cores) == 1:
        return first
    return replace(
        first,
        queue_length=sum(core.queue.length for core in cores),
        room=sum(core.queue.capacity - core.queue.length for core in cores),
        cpu_ghz=fmean(core.conditions.cpu_ghz for core in cores),
        load=fmean(core.conditions.load for core in cores),
        state="offline" if all(core.conditions.is_offline for core in cores) else "online",
        own_tasks=None,
    )


def report_of(queues: DeviceQueues, now: float) -> Report:
    """It has every queue's true weights and injections. Its `model` is that of the device that stands for all."""
    queues.needs_report = False
    first = queues.cores[queues.first_device].report()
    if not queues.are_declared:
        return first
    models: dict[str, list[float]] = {}
    holders: dict[str, dict[str, Applied]] = {}
    kept = MAX_MODELS // len(queues.cores)
    for device, core in queues.cores.items():
        core.needs_report = False
        models.update(list(core.preferences.models.items())[-kept:])
        for applied in core.injections.recent():
            holders.setdefault(applied.id, {})[device] = applied
    injections = [_as_one(by_device, len(queues.cores)) for by_device in holders.values()]
    injections.sort(key=lambda applied: applied.start_s)
    dropped = dict(first.dropped)
    if refused := sum(core.queue.own_refused for core in queues.cores.values()):
        dropped[OWN_REFUSED] = refused
    return replace(first, time_s=now, models=models, injections=injections[-2 * MAX_INJECTIONS :], dropped=dropped)


def _as_one(by_device: dict[str, Applied], all_devices: int) -> Applied:
    """While any queue still has it, it is active on those."""
    shown = {device: applied for device, applied in by_device.items() if applied.active} or by_device
    return replace(next(iter(shown.values())), devices=None if len(shown) == all_devices else list(shown))
