"""The nodes that are present, as known from their statuses. Times are on the wall clock."""

from dataclasses import dataclass, field

from toof_shared.limits import MAX_NODES
from toof_shared.protocol.messages import Status
from toof_shared.protocol.timings import SILENT_S

NAME_TAKEN = "name taken"
GONE = ("left", "lost")
_MAX_OTHER_BOOTS = 64


@dataclass(slots=True)
class Member:
    """One node, by its latest status."""

    status: Status
    received_s: float
    is_lost: bool = False  # Its MQTT will arrived after that status.
    other_boots: dict[str, float] = field(default_factory=dict)  # Other boots that claim the name, and since when.

    def state(self, now: float) -> str:
        """One of online, full, silent, offline, out of range, left and lost."""
        if self.is_lost:
            return "lost"
        if self.status.state in GONE:
            return self.status.state
        if now - self.received_s > SILENT_S:
            return "silent"
        if self.status.state == "offline" and self.status.out_of_range:
            return "out of range"
        return "full" if self.status.state == "online" and not self.status.room else self.status.state

    def is_alive(self, now: float) -> bool:
        return not self.is_lost and self.status.state not in GONE and now - self.received_s <= SILENT_S


class Roster:
    """Keeps each node's latest status. It rejects repeats, late statuses, and a second node with the same name."""

    def __init__(self) -> None:
        self.members: dict[str, Member] = {}

    def observe(self, status: Status, now: float) -> str | None:
        """Stores the status and returns None, or returns the reason for rejecting it."""
        member = self.members.get(status.node)
        if member is None:
            if len(self.members) >= MAX_NODES and not self._forget_one(now):
                return "too many nodes"
            self.members[status.node] = Member(status, now)
            return None
        known = member.status
        if status.boot != known.boot:
            if status.state in GONE:
                return "stale"  # An old will can arrive after a new start.
            if member.is_alive(now):
                return self._check_other_boot(member, status.boot, now)
            member.other_boots.clear()
        elif status.state == "lost":
            member.is_lost = True  # A will is written at connection time, so its other fields are out of date.
            return None
        elif status.seq <= known.seq:
            return "duplicate" if status.seq == known.seq else "stale"
        member.status, member.received_s, member.is_lost = status, now, False
        return None

    def alive(self, now: float) -> dict[str, Status]:
        """The latest status of each node that is neither gone nor silent."""
        return {name: member.status for name, member in self.members.items() if member.is_alive(now)}

    def discount_pause(self, seconds: float, now: float) -> None:
        """Does not count these seconds as silence of any node, because the caller was not reading messages."""
        for member in self.members.values():
            member.received_s = min(member.received_s + seconds, now)
            member.other_boots = {boot: since_s + seconds for boot, since_s in member.other_boots.items()}

    @staticmethod
    def _check_other_boot(member: Member, boot: str, now: float) -> str:
        # A restart looks the same at first. There are two nodes only if the old boot still reports after `SILENT_S`.
        if boot not in member.other_boots and len(member.other_boots) >= _MAX_OTHER_BOOTS:
            del member.other_boots[next(iter(member.other_boots))]
        return NAME_TAKEN if member.received_s > member.other_boots.setdefault(boot, now) + SILENT_S else "stale"

    def _forget_one(self, now: float) -> bool:
        gone = next((name for name, member in self.members.items() if not member.is_alive(now)), None)
        if gone is not None:
            del self.members[gone]
        return gone is not None
