"""What the monitor is told of the devices, beside the journal."""

import math
from collections.abc import Iterable
from typing import TypeVar

from toof_shared.protocol.messages import GroupState
from toof_task.protocol.core import TaskCore

T = TypeVar("T")


def rate_asked(core: TaskCore) -> float | None:
    """Of all the devices that exist now, together. None where no rate holds."""
    with_rate = [device for device, source in core.sources.each.items() if source.has_rate]
    rates = [core.ledger.books[device].rate for device in with_rate if core.presence.has(device, core.now)]
    return round(math.fsum(rates), 9) if with_rate and not core.lockstep else None


def rate_each(core: TaskCore) -> float | None:
    return _if_all_agree(core.ledger.books[device].rate for device in core.scenario.devices_to_change("rate", None))


def group_states(core: TaskCore) -> dict[str, GroupState]:
    """Empty if the scenario has no `devices`."""
    groups, states = core.ledger.groups, {}
    if not groups.are_declared:
        return {}
    for group, devices in groups.members.items():
        books = [core.ledger.books[device] for device in devices]
        has_rate = core.sources.each[devices[0]].has_rate
        states[group] = GroupState(
            rate=_if_all_agree(each.rate for each in books) if has_rate else None,
            backlog=sum(len(each.backlog) for each in books),
        )
    return states


def set_aside(core: TaskCore) -> list[str]:
    """The nodes that any device has set aside."""
    return list(dict.fromkeys(node for device in core.dispatcher.shunning.values() for node in device.outliers.aside()))


def without_handler(core: TaskCore) -> list[str]:
    """The nodes that have room for submitted tasks but get none. Empty while the run has only generated tasks."""
    if not core.helpers.run_has_handler or (core.scenario.generates_tasks() and not core.ledger.tickets):
        return []
    nodes = [*core.helpers.online, *(node for device in core.devices.values() for node in device.outlook.own.online)]
    unfit = [node.name for node in nodes if node.status.has_handler is False and (node.room or node.queue_length)]
    return list(dict.fromkeys(unfit))


def _if_all_agree(values: Iterable[T]) -> T | None:
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None
