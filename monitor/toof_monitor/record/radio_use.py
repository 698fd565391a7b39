"""How much a run uses the devices' radios, or would if they had any."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from toof_shared.scenario.fields import ONLY_DEVICE
from toof_shared.scenario.position_specs import ALWAYS


@dataclass(slots=True)
class RadioUse:
    """By device. Counted from `since_s`, the end of the warm-up."""

    since_s: float = 0.0
    airtime_s: dict[str, float] = field(default_factory=dict)
    free_s: dict[str, float] = field(default_factory=dict)  # Under a free uplink: when a radio would next be free.
    last_arrival_s: float = 0.0
    later_s: dict[str, float] = field(default_factory=dict)  # The part of `airtime_s` after the last arrival.
    receiver_free_s: dict[str, float] = field(default_factory=dict)  # Like `free_s`.

    @classmethod
    def load(cls, saved: Mapping[str, Any]) -> "RadioUse":
        """An older record has a single number under each key, which belongs to the only device."""
        by_device = {key: saved.get(key, {}) for key in ("airtime_s", "free_s", "later_s", "receiver_free_s")}
        by_device = {key: each if isinstance(each, dict) else {ONLY_DEVICE: each} for key, each in by_device.items()}
        return cls(saved.get("since_s", 0.0), last_arrival_s=saved.get("last_arrival_s", 0.0), **by_device)

    def note_arrival(self, now: float) -> None:
        self.last_arrival_s = now
        self.later_s.clear()

    def add(self, uploads: Iterable[tuple[str, float, float]]) -> None:
        """Each has its device, and when it began and ended."""
        for device, began_s, ended_s in uploads:
            started_s = began_s if began_s > self.since_s else self.since_s
            if ended_s > started_s:
                self.airtime_s[device] = self.airtime_s.get(device, 0.0) + (ended_s - started_s)
                later_s = ended_s - (started_s if started_s > self.last_arrival_s else self.last_arrival_s)
                if later_s > 0:
                    self.later_s[device] = self.later_s.get(device, 0.0) + later_s

    def busy(self, devices: Collection[str], now: float, stays: Mapping[str, Sequence[float]]) -> float | None:
        """The share of the devices' time up to the last arrival, so that a slow last task does not lower it.

        If all tasks came at once, it is the share of their time up to now.
        """
        sent_s = sum(self.airtime_s.get(device, 0.0) for device in devices)
        if self.last_arrival_s > self.since_s:
            now = self.last_arrival_s
            sent_s -= sum(self.later_s.get(device, 0.0) for device in devices)
        spans = [stays.get(device, ALWAYS) for device in devices]
        there_s = math.fsum(max(0.0, min(now, to_s) - max(self.since_s, from_s)) for from_s, to_s in spans)
        return max(0.0, sent_s) / there_s if there_s else None

    def spared_s(self, device: str, now: float, upload_s: float) -> float:
        """Under a free uplink, how long an offer would have waited if its device had one radio."""
        return _wait_s(self.free_s, device, now, upload_s)

    def spared_download_s(self, device: str, now: float, download_s: float) -> float:
        """Under a free uplink, how long a result would have waited if its device had one receiver."""
        return _wait_s(self.receiver_free_s, device, now, download_s)


def _wait_s(free_s: dict[str, float], device: str, now: float, seconds: float) -> float:
    start_s = free_s.get(device, 0.0)
    if start_s < now:
        start_s = now
    free_s[device] = start_s + seconds
    return start_s - now
