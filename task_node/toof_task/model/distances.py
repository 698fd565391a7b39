"""The channel between each device and each helper, where that depends on their distance.

Every track follows from the scenario and its seed, so the task node computes the distances itself. A distance is
computed only on demand. Positions change only when `follow` is called.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from toof_shared.model.devices import DevicePlan
from toof_shared.model.mobility import (
    SAMPLES_A_SECOND,
    Coverage,
    Point,
    Track,
    device_tracks,
    make_track,
    moves,
    sample_index,
)
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.position_specs import Fleet
from toof_shared.scenario.scenario import Scenario
from toof_task.model.candidates import Candidate, Report


class _Site(NamedTuple):
    track: Track
    coverage: Coverage


def _helpers_that_are_devices(scenario: Scenario, devices: Sequence[DevicePlan]) -> set[tuple[str, str]]:
    """The pairs of a device and a helper that are the same vehicle. Such a helper is never in that device's range."""
    named = defaultdict(list)
    for device in devices:
        if isinstance(device.position, Fleet):
            named[device.position.identity].append(device.name)
    fleets = {name: scenario.node(name).fleet for name in scenario.helper_names()} if named else {}
    return {(device, helper) for helper, fleet in fleets.items() if fleet for device in named[fleet.identity]}


class Distances:
    """Call `follow` once `until_s` has come."""

    def __init__(self, scenario: Scenario, devices: Sequence[DevicePlan], start_s: float) -> None:
        self.until_s = -math.inf
        self.was_in_range: dict[str, bool] = {}  # For each helper that was looked up: whether it was ever in range.
        self._scenario = scenario
        self._sample_s = sample_index(start_s) / SAMPLES_A_SECOND
        self._tracks = device_tracks(scenario, devices, self._sample_s)
        self._itself = _helpers_that_are_devices(scenario, devices)
        self._sites: dict[str, _Site | None] = {LOCAL: None}
        self._devices_at: dict[str, Point] = {}  # Positions since the last `follow`.
        self._sites_at: dict[str, Point] = {}
        self._moves = any(moves(node.position) for node in (scenario.defaults, *scenario.specs().values()))

    @staticmethod
    def are_needed(scenario: Scenario) -> bool:
        """With no `devices`, each helper has only one distance, which it computes itself."""
        nodes = [scenario.defaults, *scenario.specs().values()]
        return scenario.devices is not None and any(node.position is not None for node in nodes)

    def follow(self, now: float) -> None:
        sample = sample_index(now)
        self._sample_s = sample / SAMPLES_A_SECOND
        self._devices_at, self._sites_at = {}, {}
        self.until_s = (sample + 1) / SAMPLES_A_SECOND if self._moves else math.inf

    def cqi(self, device: str, node: Candidate[Report]) -> int:
        """0 means out of range. In range, a helper that reports a rate (as after an injection) keeps its own CQI."""
        if (device, node.name) in self._itself:
            return 0
        site = self._site(node.name)
        if site is None:
            return node.cqi
        if node.name not in self._sites_at:
            self._sites_at[node.name] = site.track(self._sample_s)
        cqi = site.coverage.cqi(math.dist(self._point_of(device), self._sites_at[node.name]))
        self.was_in_range[node.name] = cqi > 0 or self.was_in_range.get(node.name, False)
        is_by_distance = site.coverage.sets_channel and node.status.link_mbps is None
        return cqi if is_by_distance or not cqi else node.cqi

    def positions(self, devices: Iterable[str]) -> dict[str, Point]:
        """Rounded to whole metres."""
        points = {device: self._point_of(device) for device in devices}
        return {device: (round(x), round(y)) for device, (x, y) in points.items()}

    def _point_of(self, device: str) -> Point:
        if device not in self._devices_at:
            self._devices_at[device] = self._tracks[device](self._sample_s)
        return self._devices_at[device]

    def _site(self, name: str) -> _Site | None:
        """Built on first use, because a helper that the scenario does not name may join."""
        if name not in self._sites:
            scenario = self._scenario
            self._sites[name] = None
            if scenario.has_range(name):
                self._sites[name] = _Site(make_track(scenario, name, self._sample_s), Coverage(scenario, name))
        return self._sites[name]
