"""A run's figures for each group of devices."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from typing import Any

from toof_monitor.record.sums import Sums
from toof_shared.model.task_row import TaskRow
from toof_shared.protocol.entries import Note
from toof_shared.scenario.groups import Groups
from toof_shared.scenario.recorded import RecordedScenario

_RECENT_S = 8  # The seconds that are kept.


class ByGroup:
    """Sums and policies by group. A single group's sums are the run's sums, so they are not kept here."""

    def __init__(self, scenario: RecordedScenario | None, saved: Mapping[str, Any] | None = None) -> None:
        """`saved` is what `dump` returned."""
        saved = saved or {}
        self.groups = scenario.groups if scenario else Groups()
        self.several = self.groups.group_of if len(self.groups.members) > 1 else {}  # Each device's group, if several.
        self.sums = defaultdict(Sums, {group: Sums.load(sums) for group, sums in saved.get("sums", {}).items()})
        self._recent: deque[tuple[int, dict[str, Sums]]] = deque(maxlen=_RECENT_S)  # By the second.
        self._switched: dict[str, str] = dict(saved.get("switched", {}))  # By device: the policy that it has now.
        self._usual = ""
        self._named: dict[str, str | None] = dict.fromkeys(self.groups.members)  # By group: its own policy, if any.
        if scenario:
            self._usual = scenario.policy.name or ""
            self._named = {group: scenario.group_keys[group].policy.name for group in self.groups.members}

    def split(self, rows: Sequence[TaskRow]) -> dict[str, list[TaskRow]]:
        """The rows by group. Empty unless there are several groups."""
        found = defaultdict(list)
        for row in rows if self.several else ():
            if group := self.several.get(row.device):
                found[group].append(row)
        return found

    def add_recent(self, rows: Sequence[TaskRow], second: int) -> None:
        """These tasks have ended in this second."""
        for group, members in self.split(rows).items():
            if not self._recent or self._recent[-1][0] < second:
                self._recent.append((second, defaultdict(Sums)))
            self._recent[-1][1][group].add(*members)

    def switch(self, note: Note) -> None:
        self._switched |= dict.fromkeys(self.groups.meant_by(note.device), note.value)

    def policy_of(self, groups: list[str]) -> str:
        """The names of the policies that these groups' devices use."""
        names = [
            self._switched.get(device) or self._named[group] or self._usual
            for group in groups
            for device in self.groups.members[group]
        ]
        return ", ".join(name for name, _ in Counter(names).most_common())

    def run_policy(self) -> str:
        """The policy of the groups that name no policy. If every group names one, the policies of all groups."""
        return self.policy_of([group for group, name in self._named.items() if name is None] or list(self._named))

    def summary(self, whole: Sums) -> dict[str, dict[str, Any]]:
        """`whole` is the run's own sums. A group's `policy` is None if it is the run's."""
        found, run_policy = {}, self.run_policy()
        for group, devices in self.groups.members.items():
            sums = self.sums[group] if self.several else whole
            policy = self.policy_of([group])
            found[group] = {"count": len(devices), "policy": None if policy == run_policy else policy}
            found[group] |= sums.summary()
        return found

    def since(self, time_s: float, group: str) -> Sums:
        """Of the seconds that began after this time, which must be recent."""
        return Sums().merge(*(sums[group] for second, sums in self._recent if second > time_s and group in sums))

    def dump(self) -> dict[str, Any]:
        return {"sums": {group: sums.dump() for group, sums in self.sums.items()}, "switched": self._switched}
