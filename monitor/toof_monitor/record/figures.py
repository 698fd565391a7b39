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
    """Call the `note_` methods as things happen, and `catch_up` before anything is read or saved.

    Sums are cheaper in batches. Where one batch ends and the next begins makes no difference to them.
    """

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
        # These four have been noted since the last `catch_up`.
        self._ends: list[tuple[TaskRow, float]] = []
        self._uploads: list[tuple[str, float, float]] = []
        self._first_arrival_s: float | None = None
        self._last_arrival: tuple[float, int, int] | None = None  # Its time, and the ends and uploads before it.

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
        now = row.time_s
        is_counted = now + rounding_s(now) >= self._warmup_s
        if not is_counted:
            self.about["warmup_tasks"] = row.task
        if self._first_arrival_s is None:
            self._first_arrival_s = now
        self._last_arrival = now, len(self._ends), len(self._uploads)
        # Submitted tasks often come as one batch, and then are meant to pile up.
        is_sampled = is_counted and not row.ticket
        if is_sampled:
            self.warning_data.samples.add(open_tasks)
        if self.by_group.several:
            self.warning_data.note_arrival_in(self.by_group.several.get(row.device), is_sampled=is_sampled)

    def note_upload(self, device: str, started_s: float, ended_s: float) -> None:
        self._uploads.append((device, started_s, ended_s))

    def note_withdrawal(self, task: int, reason: str) -> None:
        if task > self._warmup_tasks:
            counts = self.about["withdrawn"]
            counts[reason] = counts.get(reason, 0) + 1

    def note_end(self, row: TaskRow, now: float) -> None:
        """The row need not have its regret until `catch_up`."""
        self._ends.append((row, now))
        if self.by_group.several:
            self.warning_data.note_end_in(self.by_group.several.get(row.device))

    def catch_up(self) -> list[tuple[TaskRow, float]]:
        """Adds what has been noted to the sums. Returns the tasks that had ended, each with the time of its end."""
        ends, uploads, self._ends, self._uploads = self._ends, self._uploads, [], []
        early_ends = early_uploads = 0  # How many came before the last arrival.
        if self._last_arrival:
            last_s, early_ends, early_uploads = self._last_arrival
            self._add_by_time(ends[:early_ends], uploads[:early_uploads])
            self._arrive_until(last_s)
        self._add_by_time(ends[early_ends:], uploads[early_uploads:])
        if ends:
            self._add([row for row, _ in ends])
        return ends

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

    def _arrive_until(self, last_s: float) -> None:
        self.radio.note_arrival(last_s)
        self._rates.note_arrival()
        if "arrivals_s" in self.about:  # A record from before version 0.4.0 has missed the first arrival.
            first_s, _ = self.about["arrivals_s"] or (max(self._first_arrival_s or 0.0, self._warmup_s), last_s)
            self.about["arrivals_s"] = first_s, max(first_s, last_s)
        self._first_arrival_s = self._last_arrival = None

    def _add_by_time(self, ends: list[tuple[TaskRow, float]], uploads: list[tuple[str, float, float]]) -> None:
        """These measures count what happens after the warm-up, even for a task that arrived in it."""
        self._rates.add(*[row for row, ended_s in ends if ended_s >= self._warmup_s])
        self.radio.add(uploads)

    def _add(self, rows: list[TaskRow]) -> None:
        self._ended += len(rows)
        self.warning_data.add_rows(rows)
        if last_of_warmup := self._warmup_tasks:
            rows = [row for row in rows if row.task > last_of_warmup]
        self.sums.add(*rows)
        self._by_device.add(rows)
        for group, members in self.by_group.split(rows).items():
            self.by_group.sums[group].add(*members)

    def _of_devices(self, devices: list[str], arrivals_s: float) -> dict[str, float | None]:
        """The measures that need each device's own sums."""
        has_radio = self.scenario and self.scenario.has_radio
        radio_busy = self.radio.busy(devices, self.about["span_s"], self.stays) if has_radio else None
        return self._by_device.summary(devices) | self._rates.summary(devices, arrivals_s) | {"radio_busy": radio_busy}
