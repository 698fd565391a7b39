"""A node's speed, channel and load: the values of its signals, unless an injection overrides them."""

import math

from toof_shared.model.channel import BEST_CQI, nearest_cqi, rate_mbps
from toof_shared.model.mobility import RangeSignal
from toof_shared.model.signals import Replay, Signal, make_signal
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.node_spec import NodeSpec
from toof_shared.scenario.position_specs import stay_of
from toof_shared.scenario.scenario import Scenario
from toof_shared.scenario.signal_specs import SignalSpec

# A CQI and an upload rate. The rate is None for `local`, and where it depends on the sender's distance.
_Channel = tuple[int, float | None]


class Conditions:
    """Speed and load drive the queue, so every change of them is followed. Other values are read on demand."""

    def __init__(self, scenario: Scenario, name: str, spec: NodeSpec, start_s: float, appears_s: float) -> None:
        def signal(of: SignalSpec, quantity: str) -> Signal | Replay:
            return make_signal(of, scenario.seed_of(of), name, quantity, scenario.slot_s, start_s)

        self._cores, self._bandwidth_mhz, self._is_local = spec.cores, scenario.bandwidth_mhz, name == LOCAL
        self._cpu = signal(spec.cpu_ghz, "cpu_ghz")
        self._slowdown = signal(spec.slowdown, "slowdown")
        self._load = signal(spec.load, "load")
        self._shown_queue = None if spec.queue_length is None else signal(spec.queue_length, "queue_length")
        # With `devices`, each device has its own distance. The task node computes the CQI, and puts it in each offer.
        is_ranged = spec.position is not None and scenario.is_ranged(name)
        has_one_device = scenario.devices is None
        has_range = has_one_device and spec.position is not None and scenario.has_range(name)
        depends_on_sender = is_ranged and not has_one_device
        self._by_cqi = [self._at_cqi(cqi or 1) for cqi in range(BEST_CQI + 1)]  # 0 is out of range.
        if depends_on_sender:
            self._by_cqi[BEST_CQI] = BEST_CQI, None
        self._range = RangeSignal(scenario, name, start_s) if has_range else None
        self.stay = stay_of(spec.position)
        self._appears_s = appears_s  # A device of a fleet has no load until it exists.
        self._link = None if spec.link_mbps is None else signal(spec.link_mbps, "link_mbps")
        self.channel: Signal | Replay | RangeSignal = self._link or signal(BEST_CQI if is_ranged else spec.cqi, "cqi")
        if is_ranged and self._range:
            self.channel = self._range
        self._extras = {key: signal(each, f"extra {key}") for key, each in (spec.extras or {}).items()}
        self.extras: dict[str, float] | None = None
        self.shown_length: int | None = None  # Reported in place of the real queue's.
        self.override({}, start_s)

    def override(self, overrides: dict[str, float], now: float) -> None:
        """Applies these injected values. Call it also at `range_until_s`, when the node may leave or return."""
        self._overrides = overrides
        self._injected: _Channel | None = None
        if "link_mbps" in overrides:
            self._injected = self._at_rate(overrides["link_mbps"])
        elif "cqi" in overrides:
            self._injected = self._at_cqi(int(overrides["cqi"]))
        is_far = self._range is not None and not self._range.at(now)
        self.is_out_of_range = is_far or not self.stay.holds(now)
        self.is_offline = "offline" in overrides or self.is_out_of_range
        self.range_until_s = min(self._range.until if self._range else math.inf, self.stay.next_change_s(now))
        self.follow(now)

    def follow(self, now: float) -> None:
        """Updates every value. Speed and load are then constant until `rates_until_s`."""
        overrides, nominal_ghz = self._overrides, self._cpu.at(now)
        self.cpu_ghz = overrides.get("cpu_ghz", nominal_ghz)
        self.slowdown = overrides.get("slowdown", self._slowdown.at(now))
        self.true_ghz = self.cpu_ghz / self.slowdown
        self.load = overrides.get("load", self._load.at(now))
        has_appeared = now >= self._appears_s
        self.background_ghz = self.load * nominal_ghz * self._cores if has_appeared and not self.is_offline else 0.0
        self.load_until_s = self._load.until if has_appeared else self._appears_s
        self.rates_until_s = min(self._cpu.until, self._slowdown.until, self.load_until_s)
        self.update_readings(now)

    def update_readings(self, now: float) -> None:
        """Updates the channel, shown queue length and extras. The reported values are then constant until `until_s`."""
        channel = self.channel
        value = channel.at(now)
        self.cqi, self.link_mbps = self._injected or (self._at_rate(value) if self._link else self._by_cqi[int(value)])
        self.until_s = channel.until if channel.until < self.rates_until_s else self.rates_until_s
        if self._shown_queue:
            self.shown_length = int(self._shown_queue.at(now))
            self.until_s = min(self.until_s, self._shown_queue.until)
        if self._extras:
            self.extras = {key: signal.at(now) for key, signal in self._extras.items()}
            self.until_s = min(self.until_s, *(signal.until for signal in self._extras.values()))

    def channel_from(self, sender_cqi: int | None) -> _Channel:
        """The CQI and the rate of a task's upload. `sender_cqi` is given if the CQI depends on distance."""
        if self.link_mbps is None and not self._is_local:
            cqi = sender_cqi or self.cqi
            return cqi, rate_mbps(cqi, self._bandwidth_mhz)
        return self.cqi, self.link_mbps

    def _at_cqi(self, cqi: int) -> _Channel:
        return cqi, None if self._is_local else rate_mbps(cqi, self._bandwidth_mhz)

    def _at_rate(self, mbps: float) -> _Channel:
        return nearest_cqi(mbps, self._bandwidth_mhz), None if self._is_local else mbps
