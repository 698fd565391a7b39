"""Which state in a saved file each device starts from."""

from collections import Counter
from copy import deepcopy
from pathlib import Path
from typing import Any

from toof_shared.errors import warn
from toof_shared.model.devices import DevicePlan
from toof_shared.scenario.scenario import Scenario
from toof_task.policies.loading import saving


class SavedStates:
    """A file with one state gives each device a copy. A file with several gives each device its own.

    A device that the file lacks takes the states of its group in turn, or else any state of its policy's class.
    """

    def __init__(self, path: Path, scenario: Scenario) -> None:
        saved, features = saving.read(path), scenario.resolved()["features"]
        self._path = path
        self._is_by_device = saved["format"] == saving.BY_DEVICE
        self._states: dict[str, dict[str, Any]] = saved["devices"] if self._is_by_device else {"": saved}
        self._lent: Counter[str] = Counter()  # By group: the devices that have taken another's state.
        self._passed_over: set[str] = set()
        self._trained_with = saved.get("features") if features != saved.get("features") else None

    def load(self, policy: object, device: DevicePlan) -> None:
        saving.restore(policy, deepcopy(self._state_for(policy, device)), self._path)
        if self._trained_with is not None:
            harm = "so what it learned is misread"
            warn(f"{self._path} was trained with other `features`, {harm}; set {self._trained_with}")
            self._trained_with = None

    def load_if_held(self, policy: object, device: DevicePlan) -> None:
        """For a group that did not ask for this file itself, which may well be of another policy."""
        if self._of_its_class(policy):
            self.load(policy, device)
        elif device.group not in self._passed_over:
            self._passed_over.add(device.group)
            warn(
                f"{self._path} holds no state of {type(policy).__name__}, so the group {device.group} starts untrained"
            )

    def _of_its_class(self, policy: object) -> list[dict[str, Any]]:
        return [state for state in self._states.values() if state.get("class") == type(policy).__name__]

    def _state_for(self, policy: object, device: DevicePlan) -> dict[str, Any]:
        own = self._states.get(device.name)
        if own and own.get("class") == type(policy).__name__:
            return own
        fitting = self._of_its_class(policy)
        if not (self._is_by_device and fitting):
            return own or next(iter(self._states.values()))
        fitting = [state for state in fitting if state.get("group") == device.group] or fitting
        turn = self._lent[device.group]
        self._lent[device.group] += 1
        if not turn:
            warn(f"{self._path} holds no state for {device.name}, so such devices start from those of others, in turn")
        return fitting[turn % len(fitting)]
