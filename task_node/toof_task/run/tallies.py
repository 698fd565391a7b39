"""Counts, for each node, what the summary and its warnings need beyond the tasks' own entries."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import cache

from toof_shared.model.fields import BITS_PER_KB
from toof_shared.model.scenario import Scenario
from toof_shared.protocol.entries import Arrival, Tallied, Tally
from toof_shared.protocol.messages import Status
from toof_shared.protocol.timings import TALLY_S
from toof_task.device.candidates import Candidate

_OWN: tuple[Tallied, ...] = ("own_tasks", "own_lost", "own_pushed_out")


class Tallies:
    """Call `take` once `due_s` has come, and at the end. After a warm-up or a restart, the first sets the zero."""

    def __init__(self, scenario: Scenario, known: Mapping[str, Candidate], *, is_restarted: bool) -> None:
        self.due_s = scenario.warmup_s
        self._known = known
        self._is_counting = not (scenario.warmup_s or is_restarted)
        self._counts: defaultdict[str, Counter[Tallied]] = defaultdict(Counter)
        self._own_before: dict[str, tuple[str, tuple[int, int, int]]] = {}  # Each node's boot, and its counts then.
        self._delay_s = cache(lambda name: scenario.node(name).delay_s)

    def note_range(self, status: Status) -> None:
        """Of a node that has come, or changed its state."""
        if status.out_of_range or status.state == "online":
            self._counts[status.node]["out_of_range" if status.out_of_range else "in_range"] += 1

    def note_arrival(self, arrival: Arrival, on_links: Mapping[str, int]) -> None:
        """`on_links` counts, for each node, the offers that have left and have no bit yet."""
        for name, offers in on_links.items():
            node = self._known.get(name)
            if self._is_counting and node and 0 < node.room <= offers and node.queue_length < node.status.cores:
                # Unless so many tasks would keep it busy for a round trip. Then it is simply full.
                cycles = offers * BITS_PER_KB * arrival.size_kb * arrival.complexity
                if cycles < 2 * self._delay_s(name) * node.status.cores * node.status.cpu_ghz * 1e9:
                    self._counts[name]["shut_out"] += 1

    def take(self, now: float) -> Tally | None:
        """What has been counted since the last time, if anything."""
        for node in self._known.values():
            self._count_own(node.status)
        nodes = {name: dict(+counts) for name, counts in self._counts.items() if counts.total()}
        self._counts.clear()
        self.due_s, self._is_counting = now + TALLY_S, True
        return Tally(now, nodes) if nodes else None

    def _count_own(self, status: Status) -> None:
        if status.own_tasks is None:
            return
        boot, before = self._own_before.get(status.node, ("", (0, 0, 0)))
        self._own_before[status.node] = status.boot, status.own_tasks
        if self._is_counting:
            for what, count, earlier in zip(_OWN, status.own_tasks, before, strict=True):
                self._counts[status.node][what] += max(0, count - earlier) if boot == status.boot else count
