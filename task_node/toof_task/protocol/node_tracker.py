"""Who is there: it takes in statuses, and takes tasks back from nodes that go away, go silent or go out of range."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from toof_shared.protocol.messages import Status
from toof_shared.protocol.roster import GONE
from toof_shared.protocol.timings import SILENT_S
from toof_shared.scenario.fields import LOCAL, node_order
from toof_shared.scenario.scenario import Scenario
from toof_task.journal.open_task import OpenTask
from toof_task.model.distances import Pairs
from toof_task.protocol.decision_queue import Waiting
from toof_task.protocol.device import Device, OwnQueues
from toof_task.protocol.dispatcher import Dispatcher
from toof_task.protocol.doubts import Doubts
from toof_task.protocol.tallies import Tallies
from toof_task.protocol.views import Candidate, Candidates


class Silence:
    """A status only ever puts a silence off, so the tables need not be read again before `none_before_s`."""

    def __init__(self, tables: Sequence[Candidates]) -> None:
        self.none_before_s = -math.inf
        self._tables = tables

    def first_s(self) -> float:
        """When a node will next count as silent."""
        first_s = min((node.silent_s for _, node in self._nodes()), default=math.inf)
        self.none_before_s = first_s if first_s < math.inf else -math.inf
        return first_s

    def first(self) -> tuple[Candidates, str]:
        """That node's table and name."""
        table, node = min(self._nodes(), key=lambda each: (each[1].silent_s, node_order(each[1].name)))
        return table, node.name

    def excuse(self, seconds: float, now: float) -> None:
        """Leaves out of every node's silence a time in which no one was listening."""
        for _, node in self._nodes():
            node.silent_s = min(node.silent_s + seconds, now + SILENT_S)

    def _nodes(self) -> list[tuple[Candidates, Candidate]]:
        return [(table, node) for table in self._tables for node in table.known.values()]


class Lookout:
    """Each `table` is the helpers', or that of one device's own queue."""

    def __init__(
        self,
        scenario: Scenario,
        devices: Mapping[str, Device],
        helpers: Candidates,
        pairs: Pairs | None,
        queues: OwnQueues,
        *,
        dispatcher: Dispatcher,
        waiting: Waiting,
        tallies: Tallies,
        doubts: Doubts,
        dropped: Counter[str],
    ) -> None:
        self._scenario, self._devices = scenario, devices
        self._helpers, self._pairs = helpers, pairs
        self._own_tables = {boot: devices[device].outlook.own for boot, device in queues.owners.items()}
        # With `devices`, an idle queue of their own says nothing, and that is no silence.
        watched = [device.outlook.own for device in devices.values()] if scenario.devices is None else []
        self.silence = Silence([helpers, *watched])
        self._dispatcher, self._waiting, self._tallies = dispatcher, waiting, tallies
        self._doubts, self._dropped = doubts, dropped
        self._extras = scenario.features.extras
        self._air = dispatcher.air

    def hear(self, status: Status, now: float) -> None:
        table = self._helpers if status.node != LOCAL else self._own_tables[status.boot]
        if self._extras and self._lacks_a_feature(status):
            self.lose(table, status.node, status.state if status.state != "online" else "lacks a feature", now)
        elif (last := table.update(status, now)) is None:
            self._hear_change(table, status, now)
        elif table.device:
            self._waiting.news.add(table.device)
        elif self._air.senders or self._waiting.blocked_at:
            self._pass_on(last, status, now)

    def advance(self, now: float) -> None:
        while self.silence.none_before_s <= now and self.silence.first_s() <= now:
            self.lose(*self.silence.first(), "silent", now)
        if self._pairs and self._pairs.until_s <= now:
            self._pairs.follow(now)
            self._dispatcher.take_back(self._has_parted, "out of range", now)
            for node in self._air.senders:
                self._air.follow(node, now)
            self._waiting.stir_all()

    def wake_at(self, before_s: float) -> float:
        """When a node goes silent or a pair may part, or else `before_s`. That matters only while tasks are open."""
        if self._pairs:
            before_s = min(before_s, self._pairs.until_s)
        return min(before_s, self.silence.first_s()) if self.silence.none_before_s < before_s else before_s

    def lose(self, table: Candidates, node: str, why: str, now: float) -> None:
        """Takes a node off the candidates, and its tasks back."""
        table.forget(node)
        if not table.device:
            self._dispatcher.take_back(lambda task: task.is_at(node), why, now)
        elif node in self._devices[table.device].books.in_flight:
            self._dispatcher.take_back(lambda task: task.is_at(node) and task.arrival.device == table.device, why, now)
        self._stir(table)

    def _pass_on(self, last: Status, status: Status, now: float) -> None:
        """To the radios that are sending to this helper, and the devices that are waiting for it."""
        if status.link_mbps != last.link_mbps or status.cqi != last.cqi:
            self._air.follow(status.node, now)
        if status.room and status.node in self._waiting.blocked_at:
            self._waiting.hope_for(status.node)

    def _has_parted(self, task: OpenTask) -> bool:
        assert task.decision and self._pairs
        node = self._helpers.known.get(task.decision.node)
        return node is not None and not self._pairs.cqi(task.arrival.device, node)

    def _lacks_a_feature(self, status: Status) -> bool:
        missing = [name for name in self._extras if name not in (status.extras or ())]
        if missing and status.room and status.state == "online":
            self._doubts.lacks_feature(status.node, missing[0])
            self._dropped["statuses that lack a feature"] += 1
        return bool(missing)

    def _hear_change(self, table: Candidates, status: Status, now: float) -> None:
        """A node has come, gone or restarted, or gone offline or online."""
        known = table.known.get(status.node)
        if status.state != "online":
            is_far = status.out_of_range and status.state == "offline"
            self.lose(table, status.node, "out of range" if is_far else status.state, now)
        elif known and status.boot != known.status.boot:
            self.lose(table, status.node, "restarted", now)
        if status.state not in GONE:
            table.add(status, now)
        self._stir(table)
        if status.node != LOCAL:
            self._tallies.note_range(status)
            self._doubts.check_newcomer(self._scenario, status)

    def _stir(self, table: Candidates) -> None:
        if table.device:
            self._waiting.news.add(table.device)
        else:
            self._waiting.stir_all()
