"""A node's speed, channel and load: its signals, with its injections laid over them."""

from toof_shared.model.scenario import Scenario
from toof_shared.model.signal_specs import SignalSpec
from toof_shared.model.signals import Replay, Signal, make_signal


class Conditions:
    """Speed and load drive the queue, so they are followed change by change. The rest is looked at when needed."""

    def __init__(self, scenario: Scenario, name: str, start_s: float) -> None:
        def signal(spec: SignalSpec, quantity: str) -> Signal | Replay:
            return make_signal(spec, scenario.seed, name, quantity, scenario.slot_s, start_s)

        spec = scenario.node(name)
        self._cpu = signal(spec.cpu_ghz, "cpu_ghz")
        self._cqi = signal(spec.cqi, "cqi")
        self._load = signal(spec.load, "load")
        self._shown_queue = None if spec.queue_length is None else signal(spec.queue_length, "queue_length")
        self.shown_length: int | None = None  # Reported in place of the real queue's.
        self.override({}, start_s)

    def override(self, overrides: dict[str, float], now: float) -> None:
        """These injected values rule from now on."""
        self._overrides = overrides
        self.is_offline = "offline" in overrides
        self.follow(now)

    def follow(self, now: float) -> None:
        """Brings everything up to date. Speed and load then hold until `rates_until_s`."""
        nominal_ghz = self._cpu.at(now)
        self.cpu_ghz = self._overrides.get("cpu_ghz", nominal_ghz)
        self.load = self._overrides.get("load", self._load.at(now))
        self.own_ghz = 0.0 if self.is_offline else self.load * nominal_ghz  # What its own tasks ask for.
        self.load_until_s = self._load.until
        self.rates_until_s = min(self._cpu.until, self._load.until)
        self.look(now)

    def look(self, now: float) -> None:
        """Brings the rest up to date. All that a status shows then holds until `until_s`."""
        self.cqi = int(self._overrides.get("cqi", self._cqi.at(now)))
        self.until_s = self._cqi.until if self._cqi.until < self.rates_until_s else self.rates_until_s
        if self._shown_queue:
            self.shown_length = int(self._shown_queue.at(now))
            self.until_s = min(self.until_s, self._shown_queue.until)
