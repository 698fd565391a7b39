"""Tracks nodes by their statuses, and withdraws offers from nodes that leave, fall silent or go out of range."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from toof_shared.protocol.messages import Status
from toof_shared.protocol.roster import GONE
from toof_shared.protocol.timings import SILENT_S
from toof_shared.scenario.fields import LOCAL, node_order
from toof_shared.scenario.scenario import Scenario
from toof_shared.warnings import Warnings, live
from toof_task.journal.open_task import OpenTask
from toof_task.model.decision_queue import DecisionQueue
from toof_task.model.distances import Distances
from toof_task.protocol.device import Device, LocalQueues
from toof_task.protocol.dispatcher import Dispatcher
from toof_task.protocol.tallies import Tallies
from toof_task.protocol.views import StatusTable


class SilenceDetector:
    """Finds silent nodes. A status only postpones a silence, so the tables need no check before `none_before_s`."""

    def __init__(self, tables: Sequence[StatusTable]) -> None:
        self.none_before_s = -math.inf
        self._tables = tables

    def first_s(self) -> float:
        """When a node will next count as silent."""
        first_s = min((silent_s for table in self._tables for silent_s in table.silent_s.values()), default=math.inf)
        self.none_before_s = first_s if first_s < math.inf else -math.inf
        return first_s

    def first(self) -> tuple[StatusTable, str]:
        """The table and the name of the node that will next count as silent."""
        nodes = [(table, name) for table in self._tables for name in table.silent_s]
        return min(nodes, key=lambda node: (node[0].silent_s[node[1]], node_order(node[1])))

    def discount_pause(self, seconds: float, now: float) -> None:
        """The task node received nothing for this long because it was paused, so that time is no node's silence."""
        for table in self._tables:
            for name, silent_s in table.silent_s.items():
                table.silent_s[name] = min(silent_s + seconds, now + SILENT_S)


class NodeTracker:
    """Each `table` is either the helpers' table, or the table of one device's local queue."""

    def __init__(
        self,
        scenario: Scenario,
        devices: Mapping[str, Device],
        helpers: StatusTable,
        distances: Distances | None,
        queues: LocalQueues,
        *,
        dispatcher: Dispatcher,
        waiting: DecisionQueue[Device],
        tallies: Tallies,
        note_state: Callable[[str, str], None],
        warnings: Warnings,
        dropped: Counter[str],
    ) -> None:
        self._scenario, self._devices = scenario, devices
        self._helpers, self._distances = helpers, distances
        self._local_tables = {boot: devices[device].view.local for boot, device in queues.owners.items()}
        # With `devices`, an idle local queue sends no status, which must not count as silence.
        watched = [device.view.local for device in devices.values()] if scenario.devices is None else []
        self.silence = SilenceDetector([helpers, *watched])
        self._dispatcher, self._decision_queue, self._tallies = dispatcher, waiting, tallies
        self._note_state, self._warnings, self._dropped = note_state, warnings, dropped
        self._extras = scenario.features.extras
        self._uplinks, self._downlinks = dispatcher.uplinks, dispatcher.downloads.links

    def receive(self, status: Status, now: float) -> None:
        table = self._helpers if status.node != LOCAL else self._local_tables[status.boot]
        if self._extras and self._lacks_a_feature(status):
            self.lose(table, status.node, status.state if status.state != "online" else "lacks a feature", now)
            return
        last = table.update(status, now)
        if last is None:
            self._receive_change(table, status, now)
        elif table.device:
            self._decision_queue.dirty_devices.add(table.device)
        elif self._uplinks.active or self._downlinks.active or self._decision_queue.blocked_at:
            self._notify_devices(last, status, now)

    def advance(self, now: float) -> None:
        while self.silence.none_before_s <= now and self.silence.first_s() <= now:
            self.lose(*self.silence.first(), "silent", now)
        if self._distances and self._distances.until_s <= now:
            self._distances.follow(now)
            self._dispatcher.withdraw_where(self._is_out_of_range_now, "out of range", now)
            for links in (self._uplinks, self._downlinks):
                for node in links.active:
                    links.follow(node, now)
            self._decision_queue.mark_all_dirty()

    def wake_at(self, before_s: float) -> float:
        """When a node falls silent or the positions change, or else `before_s`. Matters only while tasks are open."""
        if self._distances:
            before_s = min(before_s, self._distances.until_s)
        if self.silence.none_before_s < before_s and self._dispatcher.expects_losses:
            before_s = min(before_s, self.silence.first_s())
        return before_s

    def lose(self, table: StatusTable, node: str, why: str, now: float) -> None:
        """Removes a node from the candidates, and withdraws its offers."""
        table.forget(node)
        self._note_state(node, why)
        if not table.device:
            self._dispatcher.withdraw_where(lambda task: task.is_at(node), why, now)
        elif node in self._devices[table.device].ledger.in_flight:
            self._dispatcher.withdraw_where(
                lambda task: task.is_at(node) and task.arrival.device == table.device, why, now
            )
        self._mark_dirty(table)

    def _notify_devices(self, last: Status, status: Status, now: float) -> None:
        """Updates the radios that have a transfer with this helper, and the devices that are waiting for it."""
        if status.link_mbps != last.link_mbps or status.cqi != last.cqi:
            self._uplinks.follow(status.node, now)
            self._downlinks.follow(status.node, now)
        if status.room and status.node in self._decision_queue.blocked_at:
            self._decision_queue.note_room(status.node)

    def _is_out_of_range_now(self, task: OpenTask) -> bool:
        assert task.decision and self._distances
        node = self._helpers.known.get(task.decision.node)
        return node is not None and not self._distances.cqi(task.arrival.device, node)

    def _lacks_a_feature(self, status: Status) -> bool:
        missing = [name for name in self._extras if name not in (status.extras or ())]
        if missing and status.room and status.state == "online":
            self._warnings |= live.lacking_feature(status.node, missing[0])
            self._dropped["statuses that lack a feature"] += 1
        return bool(missing)

    def _receive_change(self, table: StatusTable, status: Status, now: float) -> None:
        """A node has joined, left or restarted, or gone offline or online."""
        known = table.known.get(status.node)
        if status.state != "online":
            is_far = status.out_of_range and status.state == "offline"
            self.lose(table, status.node, "out of range" if is_far else status.state, now)
        elif known and status.boot != known.status.boot:
            self.lose(table, status.node, "restarted", now)
        if status.state not in GONE:
            table.add(status, now)
        if status.state == "online":
            self._note_state(status.node, "online")
        self._mark_dirty(table)
        if status.node != LOCAL:
            self._tallies.note_range(status)
            self._warnings |= live.ignored_keys(
                self._scenario,
                status.node,
                reports_rate=status.link_mbps is not None,
                samples_queue=bool(status.refresh_s) or status.state != "online",
            )

    def _mark_dirty(self, table: StatusTable) -> None:
        if table.device:
            self._decision_queue.dirty_devices.add(table.device)
        else:
            self._decision_queue.mark_all_dirty()
