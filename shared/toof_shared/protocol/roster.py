"""Who is there: nodes as known from their status."""

from dataclasses import dataclass

from toof_shared.limits import MAX_NODES, SILENT_S
from toof_shared.protocol.messages import Status

NAME_TAKEN = "name taken"
_GONE = ("left", "lost")


@dataclass(slots=True)
class Member:
    status: Status
    heard_s: float
    rival: tuple[str, float] | None = None  # Another boot that claims the name, and since when.

    def state(self, now: float) -> str:
        """One of online, full, silent, offline, left and lost."""
        if self.status.state in _GONE:
            return self.status.state
        if now - self.heard_s > SILENT_S:
            return "silent"
        return "full" if self.status.state == "online" and not self.status.room else self.status.state

    def is_alive(self, now: float) -> bool:
        return self.status.state not in _GONE and now - self.heard_s <= SILENT_S


class Roster:
    def __init__(self) -> None:
        self.members: dict[str, Member] = {}

    def observe(self, status: Status, now: float) -> str | None:
        """Takes a status in, or says why not."""
        member = self.members.get(status.node)
        if member is None:
            if len(self.members) >= MAX_NODES and not self._forget_one(now):
                return "too many nodes"
            self.members[status.node] = Member(status, now)
            return None
        known = member.status
        if status.boot != known.boot:
            if status.state in _GONE:
                return "stale"  # An old will can arrive after a new start.
            if member.is_alive(now):
                return self._contest(member, status.boot, now)
            member.rival = None
        elif status.state == "lost":
            # A will is written at connection time, so only its state is news.
            known.state = "lost"
            return None
        elif status.seq <= known.seq:
            return "duplicate" if status.seq == known.seq else "stale"
        member.status, member.heard_s = status, now
        return None

    def alive(self, now: float) -> dict[str, Status]:
        return {name: member.status for name, member in self.members.items() if member.is_alive(now)}

    @staticmethod
    def _contest(member: Member, boot: str, now: float) -> str:
        # A restart looks the same at first. Only a holder that outlives the silence proves a second node.
        if member.rival is None or member.rival[0] != boot:
            member.rival = boot, now
        return NAME_TAKEN if member.heard_s > member.rival[1] + SILENT_S else "stale"

    def _forget_one(self, now: float) -> bool:
        gone = next((name for name, member in self.members.items() if not member.is_alive(now)), None)
        if gone is not None:
            del self.members[gone]
        return gone is not None
