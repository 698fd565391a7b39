"""The names of a run's devices, and of the groups that they come in."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import TypeVar

from toof_shared.errors import suggest
from toof_shared.scenario.fields import LOCAL, ONLY_DEVICE, ONLY_GROUP

T = TypeVar("T")


class Groups:
    """The task node and the monitor both build this, so they agree on every device's name."""

    def __init__(self, counts: Mapping[str, int | None] | None = None) -> None:
        """`counts` has each group's `count`. It is None for a scenario with no `devices`."""
        self.are_declared = counts is not None
        self.members: dict[str, list[str]] = {}
        for group, count in (counts or {ONLY_GROUP: 1}).items():
            if count is None:
                self.members[group] = [group]
            elif count:
                self.members[group] = [f"{group}-{number}" for number in range(1, count + 1)]
        self.group_of = {device: group for group, names in self.members.items() for device in names}

    @property
    def devices(self) -> list[str]:
        return list(self.group_of)

    @property
    def names(self) -> list[str]:
        """Every group's name and every device's name. Empty if the scenario has no `devices`."""
        return list(dict.fromkeys([*self.members, *self.group_of])) if self.are_declared else []

    def named(self, pattern: str) -> list[str]:
        """The devices that a device's name, a group's name or a glob stands for."""
        if not self.are_declared:  # With no `devices`, a glob is meant for helpers.
            return self.devices if pattern == ONLY_DEVICE else []
        if pattern in self.members:
            return self.members[pattern]
        if pattern in self.group_of:
            return [pattern]
        return [device for device in self.group_of if fnmatchcase(device, pattern)]

    def queues_named(self, pattern: str) -> list[str]:
        """The devices whose own queues an injection for this pattern changes. `local` stands for all."""
        return self.devices if fnmatchcase(LOCAL, pattern) else self.named(pattern)

    def meant_by(self, target: str | None) -> list[str]:
        """The devices of a note in the journal, which is for all, for a group or for one device."""
        return self.devices if target is None else self.named(target)

    def as_targets(self, values: Mapping[str, T]) -> list[tuple[str | None, T]]:
        """Turns a value for each device into the fewest journal notes: for all, for a group or for one device."""
        if len(values) == len(self.group_of) and len(set(values.values())) == 1:
            return [(None, next(iter(values.values())))]
        targets: list[tuple[str | None, T]] = []
        for group in dict.fromkeys(map(self.group_of.__getitem__, values)):
            own = [(device, values[device]) for device in self.members[group] if device in values]
            is_whole = len(own) == len(self.members[group]) and len({value for _, value in own}) == 1
            targets += [(group, own[0][1])] if is_whole else own
        return targets

    def unknown(self, pattern: str) -> str:
        """The error message for a pattern that matches no device."""
        return f"unknown device {pattern!r:.80}; {suggest(pattern, self.names or self.devices)}"
