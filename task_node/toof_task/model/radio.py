"""The devices' radios. A radio delays each offer for as long as the upload of its task takes.

Each device has a second `Radio`, its *receiver*, which delays each result in the same way. The two directions do not
disturb each other. All that follows is said of uploads, and holds for downloads too.

A decision puts its task on the radio, and the offer leaves only when the upload ends. So the helper knows nothing of an
upload, reserves no place for it, and judges the task by its queue at the end of the upload. No answer is due before
the offer leaves, so the retry timer also starts then.

An upload has a remaining size and a rate. The rate is constant between two calls of `follow`. Each call subtracts what
was sent at the old rate, and computes `done_s` at the new rate. This is exact for any rate that changes in steps. At a
rate of 0 the upload pauses, until the rate returns or the task reaches its deadline or timeout.

What must hold:

- A radio sends its uploads one at a time, in the order they were added.
- `follow` is called at every change of rate: a status with a new rate, a new distance, or another upload that begins
  or ends on a shared link. `RadioLinks` knows who is sending to whom, so every change goes through `RadioLinks`.
- An upload begins when the previous upload ended, however late that end is noticed. So a late timer costs no airtime.
- Every upload ends in one `remove`. Its airtime and energy are logged, whether or not the upload was complete.

The radio is not in the journal. After a crash, an upload that was under way begins again.
"""

import math
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from toof_shared.model.channel import transfer_s
from toof_shared.scenario.fields import BITS_PER_KB
from toof_shared.timers import Timers

_KB_A_MEGABIT = 1e6 / BITS_PER_KB
_RECENT_RESULTS = 50


Airtime = tuple[float, float]  # When a transfer began and ended. The two times are equal if it never began.


@dataclass(slots=True)
class _Transfer:
    task: int
    node: str
    left_kb: float
    added_s: float


class Radio:
    """`add` queues a transfer. At `done_s`, `task` has been sent, and `remove` starts the next transfer."""

    def __init__(self, mbps_of: Callable[[str], float]) -> None:
        """`mbps_of(node)` is the current rate of the link to that node, which may be 0."""
        self.done_s = math.inf
        self._mbps_of = mbps_of
        self.task: int | None = None  # The task that is being sent.
        self.node: str | None = None  # At the other end of that transfer.
        self._current: _Transfer | None = None
        self._started_s = self._followed_s = self._mbps = 0.0  # Of the current transfer.
        self._waiting: OrderedDict[int, _Transfer] = OrderedDict()
        self._waiting_kb: defaultdict[str, float] = defaultdict(float)  # By node, to keep `wait_s` cheap.

    def add(self, task: int, node: str, size_kb: float, now: float) -> None:
        transfer = _Transfer(task, node, size_kb, now)
        if self._current is None:
            self._start(transfer, now)
        else:
            self._waiting[task] = transfer
            self._waiting_kb[node] += size_kb

    def follow(self, now: float, sharers: int = 1) -> None:
        """Call it when the rate to `node`, or the number of transfers that share the link, may have changed."""
        transfer, now = self._current, max(now, self._followed_s)
        if transfer is None or self.done_s <= now:
            return
        mbps = self._mbps_of(transfer.node) / sharers
        if mbps != self._mbps:
            transfer.left_kb = self._left_kb(transfer, now)
            self._set_pace(transfer, now, mbps)

    def remove(self, task: int, now: float) -> Airtime | None:
        """Removes a transfer that is done, under way or waiting. None if the radio does not have it."""
        if task == self.task:
            started_s, ended_s = self._started_s, now if now < self.done_s else self.done_s
            if self._waiting:
                transfer = self._take_waiting(next(iter(self._waiting)))
                self._start(transfer, max(ended_s, transfer.added_s))
            else:
                self._current = self.task = self.node = None
                self.done_s = math.inf
            return started_s, ended_s
        if task in self._waiting:
            self._take_waiting(task)
            return now, now
        return None

    def wait_s(self, now: float) -> float:
        """How long a task added now would wait for its turn, if every link kept its rate and none were shared."""
        if self._current is None:
            return 0.0
        current_s = transfer_s(self._left_kb(self._current, now), self._mbps_of(self._current.node))
        if not self._waiting:
            return current_s
        return current_s + sum(transfer_s(max(0.0, kb), self._mbps_of(node)) for node, kb in self._waiting_kb.items())

    def _start(self, transfer: _Transfer, now: float) -> None:
        self._current, self.task, self.node = transfer, transfer.task, transfer.node
        self._started_s = now
        self._set_pace(transfer, now, self._mbps_of(transfer.node))

    def _take_waiting(self, task: int) -> _Transfer:
        transfer = self._waiting.pop(task)
        self._waiting_kb[transfer.node] -= transfer.left_kb
        if not self._waiting:
            self._waiting_kb.clear()  # Discards accumulated rounding errors.
        return transfer

    def _set_pace(self, transfer: _Transfer, now: float, mbps: float) -> None:
        self._followed_s, self._mbps = now, mbps
        self.done_s = now + transfer.left_kb / (self._mbps * _KB_A_MEGABIT) if self._mbps else math.inf

    def _left_kb(self, transfer: _Transfer, now: float) -> float:
        return max(0.0, transfer.left_kb - (now - self._followed_s) * self._mbps * _KB_A_MEGABIT)


class DownlinkRadio(Radio):
    """A device's radio for results. It also keeps what a policy is told about them."""

    def __init__(self, mbps_of: Callable[[str], float]) -> None:
        super().__init__(mbps_of)
        self.counts: Counter[str] = Counter()  # By node: the results that are waiting or under way.
        self.usual_kb = 0.0  # The mean size of recent results.
        self._results = 0

    def note_size(self, size_kb: float) -> None:
        self._results = min(self._results + 1, _RECENT_RESULTS)
        self.usual_kb += (size_kb - self.usual_kb) / self._results


class RadioLinks:
    """Makes every change to the radios of one direction. If `is_shared`, a node's n transfers each get 1/n."""

    def __init__(self, radios: Mapping[str, Radio], *, is_shared: bool) -> None:
        self.done: Timers[str] = Timers()  # By device: when its current transfer ends.
        self.active: dict[str, dict[str, Radio]] = {}  # The radios with a transfer under way, by node and device.
        self._radios, self._is_shared = radios, is_shared

    def first_done(self) -> int:
        """The task whose transfer ends at `done.first_s`."""
        task = self._radios[self.done.first].task
        assert task
        return task

    def add(self, device: str, task: int, node: str, size_kb: float, now: float) -> None:
        radio = self._radios[device]
        was_idle = radio.task is None
        radio.add(task, node, size_kb, now)
        if was_idle:
            self._begin(device, radio, now)

    def remove(self, device: str, task: int, now: float) -> Airtime | None:
        """Removes a transfer that is done, under way or waiting. None if the radio does not have it."""
        radio = self._radios[device]
        node = radio.node if task == radio.task else None
        airtime = radio.remove(task, now)
        if node and airtime:
            _, ended_s = airtime
            self._end(device, node, ended_s)
            self._begin(device, radio, ended_s)
        return airtime

    def follow(self, node: str, now: float) -> None:
        """The rates to this node may have changed just now."""
        radios = self.active.get(node, {})
        sharers = len(radios) if self._is_shared else 1
        for device, radio in radios.items():
            radio.follow(now, sharers)
            self.done.set(device, radio.done_s)

    def _begin(self, device: str, radio: Radio, now: float) -> None:
        self.done.set(device, radio.done_s)
        if node := radio.node:
            self.active.setdefault(node, {})[device] = radio
            if self._is_shared:
                self.follow(node, now)

    def _end(self, device: str, node: str, now: float) -> None:
        del self.active[node][device]
        if not self.active[node]:
            del self.active[node]
        elif self._is_shared:
            self.follow(node, now)
