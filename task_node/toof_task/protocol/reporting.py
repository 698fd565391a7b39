"""The live state that the monitor gets in addition to the journal: rates, backlogs and nodes that get no tasks."""

import math
from collections import deque
from collections.abc import Iterable
from typing import TypeVar

from toof_shared.protocol.messages import GroupState
from toof_shared.protocol.timings import BEACON_S
from toof_task.protocol.core import TaskCore

T = TypeVar("T")


def rate_asked(core: TaskCore) -> float | None:
    """The total rate of the devices that exist now. None in lockstep, or if no device has a rate."""
    with_rate = [device for device, source in core.arrivals.each.items() if source.has_rate]
    rates = [core.ledger.devices[device].rate for device in with_rate if core.presence.has(device, core.now)]
    return round(math.fsum(rates), 9) if with_rate and not core.lockstep else None


def rate_each(core: TaskCore) -> float | None:
    return _if_all_agree(core.ledger.devices[device].rate for device in core.scenario.devices_to_change("rate", None))


def group_states(core: TaskCore) -> dict[str, GroupState]:
    """Empty if the scenario has no `devices`."""
    groups = core.ledger.groups
    states = {}
    if not groups.are_declared:
        return {}
    for group, devices in groups.members.items():
        ledgers = [core.ledger.devices[device] for device in devices]
        has_rate = core.arrivals.each[devices[0]].has_rate
        states[group] = GroupState(
            rate=_if_all_agree(each.rate for each in ledgers) if has_rate else None,
            backlog=sum(len(each.backlog) for each in ledgers),
        )
    return states


def set_aside(core: TaskCore) -> list[str]:
    """The nodes that any device has set aside."""
    return list(
        dict.fromkeys(node for device in core.dispatcher.ejecting.values() for node in device.outliers.ejected())
    )


def without_handler(core: TaskCore) -> list[str]:
    """The nodes that have room for the user's own bytes but get none. Empty while no task has had such bytes."""
    scenario = core.scenario
    has_own_bytes = core.ledger.tickets or scenario.payload_folders() or not scenario.generates_tasks()
    if not (core.helpers.run_has_handler and has_own_bytes):
        return []
    nodes = [*core.helpers.online, *(node for device in core.devices.values() for node in device.view.local.online)]
    unfit = [node.name for node in nodes if node.status.has_handler is False and (node.room or node.queue_length)]
    return list(dict.fromkeys(unfit))


def _if_all_agree(values: Iterable[T]) -> T | None:
    distinct = set(values)
    return distinct.pop() if len(distinct) == 1 else None


_WINDOW = 7  # How many counts are kept, one for each beacon.
_DRIFT = 0.05  # In a large fleet the rate asked for changes a little all the time.


class RateMeter:
    """Measures the rate of tasks over the last three seconds."""

    def __init__(self) -> None:
        self.held = self._asked = 0.0
        self._counts: deque[tuple[float, int]] = deque(maxlen=_WINDOW)

    def count(self, tasks: int, now: float, *, asked: float) -> None:
        """Notes the total number of tasks so far. A clear change of the `asked` rate begins a new window."""
        if not math.isclose(asked, self._asked, rel_tol=_DRIFT):
            self._asked = asked
            self.reset()
        if not self._counts or now - self._counts[-1][0] >= 0.95 * BEACON_S:
            self._counts.append((now, tasks))
        since, before = self._counts[0]
        if now - since > 0.8 * BEACON_S:
            self.held = (tasks - before) / (now - since)

    def reset(self) -> None:
        """Begins a new window, as after a pause."""
        self._counts.clear()

    def is_below(self, rate: float, *, is_random: bool) -> bool:
        """Whether the measured rate of a whole window is clearly below `rate`."""
        chance = 4 * math.sqrt(rate / ((_WINDOW - 1) * BEACON_S)) if is_random else 0  # 4σ of a Poisson rate.
        return len(self._counts) == _WINDOW and self.held < 0.9 * rate - 1 - chance
