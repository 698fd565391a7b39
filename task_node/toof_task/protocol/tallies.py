"""Counts, for each node, what the summary and its warnings need beyond the tasks' own entries."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import partial

from toof_shared.memo import Memo
from toof_shared.protocol.entries import BACKGROUND_COUNTS, Arrival, Tallied, Tally
from toof_shared.protocol.messages import Bit, Status
from toof_shared.protocol.timings import TALLY_S
from toof_shared.scenario.fields import BITS_PER_KB
from toof_shared.scenario.scenario import Scenario
from toof_task.model.distances import Distances
from toof_task.protocol.device import Device
from toof_task.protocol.views import StatusTable


class Tallies:
    """Call `take` at `due_s` and at the end. After a warm-up or a restart, the first call only sets the baseline."""

    def __init__(
        self,
        scenario: Scenario,
        helpers: StatusTable,
        devices: Mapping[str, Device],
        distances: Distances | None,
        *,
        is_restarted: bool,
    ) -> None:
        self.due_s = scenario.warmup_s
        self.is_counting = not (scenario.warmup_s or is_restarted)
        self._tables = [helpers, *(device.view.local for device in devices.values())]
        self._distances = distances
        self._counts: defaultdict[str, Counter[Tallied]] = defaultdict(Counter)  # All the devices' queues are `local`.
        self._counted: dict[tuple[str, str], Status] = {}  # By node and device: its status at the last tally.
        self._delay_s = Memo[str, float](lambda name: scenario.node(name).delay_s)
        self._shows_true_queue = Memo(partial(_shows_true_queue, scenario))
        self._has_distances = Memo[str, bool](lambda name: distances is not None and scenario.has_range(name))

    def note_range(self, status: Status) -> None:
        """Counts whether a helper that has joined or changed its state is in range."""
        if (status.out_of_range or status.state == "online") and not self._has_distances[status.node]:
            self._counts[status.node]["out_of_range" if status.out_of_range else "in_range"] += 1

    def note_arrival(self, arrival: Arrival, device: Device) -> None:
        """Counts idle nodes that look full only because of unanswered offers. The device's radio must be idle."""
        for name, offers in device.ledger.unanswered.items():
            node = device.view.find(name)
            if self.is_counting and node and 0 < node.room <= offers and node.queue_length < node.status.cores:
                # If these tasks would keep the node busy for a round trip, then the node is simply full.
                cycles = offers * BITS_PER_KB * arrival.size_kb * arrival.complexity
                if cycles < 2 * self._delay_s[name] * node.status.cores * node.status.cpu_ghz * 1e9:
                    self._counts[name]["shut_out"] += 1

    def note_bit(self, bit: Bit, device: Device) -> None:
        """Counts an offer that found another queue length than the device knew of.

        Call it on the real clock with a task's first bit, before the device's view takes the bit. All the node's
        earlier messages have arrived by then.
        """
        node = device.view.find(bit.node)
        if node is None or bit.queue_length is None or not (self.is_counting and self._shows_true_queue[bit.node]):
            return
        found, known = bit.queue_length - 1, node.queue_length
        if found != known and max(found, known) >= node.status.cores:  # With an idle core it makes no difference.
            self._counts[bit.node]["misinformed"] += 1

    def take(self, now: float) -> Tally | None:
        """The counts since the last call, if there are any."""
        for table in self._tables:
            for node in table.known.values():
                self._count_background(node.status, table.device)
        if self._distances:
            for name, was_in_range in self._distances.was_in_range.items():
                self._counts[name]["in_range" if was_in_range else "out_of_range"] += 1
            self._distances.was_in_range.clear()
        nodes = {name: dict(+counts) for name, counts in self._counts.items() if counts.total()}
        self._counts.clear()
        self.due_s, self.is_counting = now + TALLY_S, True
        return Tally(now, nodes) if nodes else None

    def _count_background(self, status: Status, device: str) -> None:
        if status.own_tasks is None or not status.own_tasks[0]:
            return
        last = self._counted.get((status.node, device))
        self._counted[status.node, device] = status
        before = last.own_tasks if last and last.own_tasks and last.boot == status.boot else (0, 0, 0)
        if self.is_counting:
            for what, count, earlier in zip(BACKGROUND_COUNTS, status.own_tasks, before, strict=True):
                self._counts[status.node][what] += max(0, count - earlier)


def _shows_true_queue(scenario: Scenario, name: str) -> bool:
    node = scenario.node(name)
    return not node.refresh_s and node.queue_length is None
