"""A run's summary, gathered from its tasks' rows. Records and both engines of the simulator use it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from toof_monitor.record.by_group import ByGroup
from toof_monitor.record.radio_use import RadioUse
from toof_monitor.record.rates import Rates
from toof_monitor.record.sums import DeviceSums, Sums
from toof_monitor.record.warning_data import WarningData
from toof_shared.model.latency import rounding_s
from toof_shared.model.task_row import TaskRow
from toof_shared.protocol.entries import LateEnergy
from toof_shared.scenario.recorded import RecordedScenario
from toof_shared.warnings.run import run_warnings

Stays = Mapping[str, Sequence[float]]  # Of the helpers and devices that come and go.


class Figures:
    """Call the `note_` methods as things happen. Then give the rows of ended tasks to `add`, in the same order."""

    def __init__(self) -> None:
        self.about: dict[str, Any] = {}  # The summary's fields that are not sums.
        self.scenario: RecordedScenario | None = None  # Known from `start` on.
        self.stays: Stays = {}
        self.sums = Sums()  # Without the tasks of the warm-up.
        self.by_group = ByGroup(None)
        self.radio = RadioUse()
        self.warning_data = WarningData()
        self._by_device = DeviceSums()
        self._rates = Rates()
        self._warmup_s = 0.0
        self._ended = 0  # With the tasks of the warm-up.

    def start(self, scenario: RecordedScenario, stays: Stays, engine: str) -> None:
        self._set_scenario(scenario, stays)
        self.by_group, self.radio = ByGroup(scenario), RadioUse(since_s=scenario.warmup_s)
        self.about = {
            "scenario": scenario.name,
            "seed": scenario.seed,
            "policy": self.by_group.run_policy(),
            "clock": scenario.clock,
            "engine": engine,
            "reproducible": scenario.clock == "lockstep" and self.about.get("reproducible", True),
            "ended": None,
            "withdrawn": {},
            "arrivals_s": None,  # The time in which tasks arrived, after the warm-up: its start and its end.
        }
        if scenario.warmup_s:
            self.about["warmup_tasks"] = 0

    def note_arrival(self, row: TaskRow, open_tasks: int) -> None:
        """`open_tasks` includes this one."""
        now, about = row.time_s, self.about
        self.radio.note_arrival(now)
        self._rates.note_arrival()
        is_counted = now >= self._warmup_s or now + rounding_s(now) >= self._warmup_s
        if not is_counted:
            about["warmup_tasks"] = row.task
        if "arrivals_s" in about:  # A record from before version 0.4.0 has missed the first arrival.
            first_s, _ = about["arrivals_s"] or (max(now, self._warmup_s), now)
            about["arrivals_s"] = first_s, (now if now > first_s else first_s)
        group = self.by_group.several.get(row.device)
        # Submitted tasks often come as one batch, and then are meant to pile up.
        self.warning_data.note_arrival(group, open_tasks, is_sampled=is_counted and not row.ticket)

    def note_withdrawal(self, task: int, reason: str) -> None:
        if task > self._warmup_tasks:
            counts = self.about["withdrawn"]
            counts[reason] = counts.get(reason, 0) + 1

    def note_end(self, row: TaskRow, now: float) -> None:
        """The row need not have its regret yet."""
        self._ended += 1
        self.warning_data.note_end(row, self.by_group.several.get(row.device))
        if now >= self._warmup_s:  # Even if it arrived in the warm-up.
            self._rates.add(row)

    def add(self, rows: Sequence[TaskRow]) -> None:
        """Many rows at once are cheaper, and give the same sums."""
        if last_of_warmup := self._warmup_tasks:
            rows = [row for row in rows if row.task > last_of_warmup]
        self.sums.add(*rows)
        self._by_device.add(rows)
        for group, members in self.by_group.split(rows).items():
            self.by_group.sums[group].add(*members)

    def add_late_energy(self, late: LateEnergy) -> None:
        if late.task > self._warmup_tasks:
            self.sums.add_late_energy(late)
            if group := self.by_group.several.get(late.device):
                self.by_group.sums[group].add_late_energy(late)

    def summary(self, open_tasks: int) -> dict[str, Any]:
        """The run so far, without the tasks of its warm-up."""
        summary = dict(self.about)
        clipped = summary.pop("clipped", {})
        first_s, last_s = summary.pop("arrivals_s", None) or (0.0, 0.0)
        arrivals_s = last_s - first_s
        groups = self.by_group.groups
        summary |= self.sums.summary() | self._of_devices(groups.devices, arrivals_s)
        summary |= {"pending": open_tasks, "own_lost_rate": self.warning_data.own_lost_rate()}
        summary["devices"] = {
            group: figures | self._of_devices(groups.members[group], arrivals_s)
            for group, figures in self.by_group.summary(self.sums).items()
        }
        summary["shows_energy"] = bool(self.scenario and self.scenario.sets_energy)
        summary["has_bits"] = not self.scenario or self.scenario.has_bits
        summary["warnings"] = {}
        if self.scenario:
            arrived = self._ended + open_tasks
            facts = self.warning_data.facts(
                self.scenario, summary, arrived=arrived, arrivals_s=arrivals_s, clipped=clipped, stays=self.stays
            )
            summary["warnings"] = run_warnings(facts)
        return summary

    def dump(self) -> dict[str, Any]:
        """For a record's `progress`."""
        return {
            "about": self.about,
            "radio": asdict(self.radio),
            "signs": self.warning_data.dump(),
            "by_device": self._by_device.by_measure,
            "rates": self._rates.dump(),
            "groups": self.by_group.dump(),
            "after_warmup": self.sums.dump(),
        }

    def load(self, saved: Mapping[str, Any], scenario: RecordedScenario | None, stays: Stays, whole: Sums) -> None:
        """`whole` has all the tasks. An older record of a run with no warm-up keeps no other sums."""
        self._set_scenario(scenario, stays)
        self.about = saved["about"]
        self.radio = RadioUse.load(saved.get("radio", {}))
        self.warning_data = WarningData.load(saved.get("signs", {}))
        self._by_device = DeviceSums(saved.get("by_device", {}))
        self._rates = Rates(saved.get("rates", {}))
        self.by_group = ByGroup(scenario, saved.get("groups"))
        self.sums = Sums.load(saved["after_warmup"]) if "after_warmup" in saved else whole
        self._ended = whole.outcomes.total()

    @property
    def _warmup_tasks(self) -> int:
        """Tasks are numbered as they arrive, so those of the warm-up are the first."""
        return int(self.about.get("warmup_tasks", 0))

    def _set_scenario(self, scenario: RecordedScenario | None, stays: Stays) -> None:
        self.scenario, self.stays = scenario, stays
        self._warmup_s = scenario.warmup_s if scenario else 0.0

    def _of_devices(self, devices: list[str], arrivals_s: float) -> dict[str, float | None]:
        """The measures that need each device's own sums."""
        has_radio = self.scenario and self.scenario.has_radio
        radio_busy = self.radio.busy(devices, self.about["span_s"], self.stays) if has_radio else None
        return self._by_device.summary(devices) | self._rates.summary(devices, arrivals_s) | {"radio_busy": radio_busy}
