"""A run's events: injections, faults on containers, changes to the run, and nodes that came and went."""

import json
import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from toof_shared.errors import some_of
from toof_shared.protocol.timings import HEARTBEAT_S
from toof_shared.scenario.fields import LOCAL, node_order
from toof_shared.scenario.groups import Groups
from toof_shared.scenario.injection import describe_changes

MOST_CHANGES, MOST_NODE_EVENTS = 100, 50  # Apart, so that passing vehicles do not hide an injection.
_NODE_CHANGES_READ = 1000  # On each side of a time.
_NAMED_NODES = 10

_INJECTIONS = """
SELECT id, min(start_s), iif(count(end_s) = count(*), max(end_s), NULL), group_concat(node, ' '), changes
FROM injections GROUP BY id ORDER BY abs(min(start_s) - :near_s) LIMIT :most
"""
_NOTES = """
SELECT min(seq), time_s, what, value, group_concat(device, ' ') FROM notes
WHERE what NOT IN ('started', 'ended', 'tally')
GROUP BY time_s, what, value ORDER BY abs(time_s - :near_s) LIMIT :most
"""
# The changes around a time. Each has its node's previous state, and when the node was last and is next online.
_NODE_CHANGES = """
SELECT seq, time_s, node, state,
    (SELECT state FROM node_changes WHERE node = c.node AND seq < c.seq ORDER BY seq DESC),
    EXISTS (SELECT 1 FROM node_changes WHERE node = c.node AND seq < c.seq AND state = 'online'),
    (SELECT time_s FROM node_changes WHERE node = c.node AND seq > c.seq AND state = 'online' ORDER BY seq)
FROM (
    SELECT * FROM (SELECT * FROM node_changes WHERE time_s <= :near_s ORDER BY seq DESC LIMIT :most)
    UNION ALL SELECT * FROM (SELECT * FROM node_changes WHERE time_s > :near_s ORDER BY seq LIMIT :most)
) c ORDER BY seq
"""


@dataclass(kw_only=True)
class Event:
    """`end_s` is None while it lasts. An event that takes no time ends when it starts."""

    id: str
    kind: Literal["injection", "chaos", "run", "node"]
    start_s: float
    end_s: float | None
    text: str
    nodes: list[str] = field(default_factory=list)  # Its targets.
    devices: list[str] = field(default_factory=list)  # Empty unless it is for some of the devices.
    sets_offline: bool = False

    def is_active(self, time_s: float) -> bool:
        return self.start_s <= time_s and (self.end_s is None or time_s < self.end_s)

    def as_json(self) -> dict[str, Any]:
        """It has only the first of the targets."""
        fields = {key: getattr(self, key) for key in ("id", "kind", "start_s", "end_s", "text")}
        return fields | {"nodes": self.nodes[:_NAMED_NODES], "node_count": len(self.nodes)}


def events_near(db: sqlite3.Connection, groups: Groups, near_s: float) -> list[Event]:
    """A bounded number of events that start near this time, oldest first."""
    changes = [*_injections(db, groups, near_s), *_notes(db, groups, near_s)]
    offline = [event for event in changes if event.sets_offline]
    of_nodes = _node_events(db, near_s, offline)
    found = _nearest(changes, near_s, MOST_CHANGES) + _nearest(of_nodes, near_s, MOST_NODE_EVENTS)
    return sorted(found, key=lambda event: (event.start_s, event.id))


def _nearest(events: Iterable[Event], near_s: float, most: int) -> list[Event]:
    return sorted(events, key=lambda event: abs(event.start_s - near_s))[:most]


def _injections(db: sqlite3.Connection, groups: Groups, near_s: float) -> Iterator[Event]:
    for id_, start_s, end_s, names, changes in db.execute(_INJECTIONS, {"near_s": near_s, "most": MOST_CHANGES}):
        targets, changes = sorted(names.split(), key=node_order), json.loads(changes)
        if "chaos" in changes:
            text = f"{some_of(changes['services'])}: chaos {changes['chaos']}"
            yield Event(id=id_, kind="chaos", start_s=start_s, end_s=end_s, text=text, nodes=targets)
            continue
        devices = [name for name in targets if name in groups.group_of]
        nodes = [name for name in targets if name not in groups.group_of]
        yield Event(
            id=id_,
            kind="injection",
            start_s=start_s,
            end_s=end_s,
            text=f"{_counted(targets, 'nodes' if nodes else 'devices')}: {describe_changes(changes)}",
            nodes=[*nodes, LOCAL] if devices else nodes,
            devices=[] if nodes else devices,
            sets_offline="offline" in changes,
        )


def _notes(db: sqlite3.Connection, groups: Groups, near_s: float) -> Iterator[Event]:
    for seq, time_s, what, value, names in db.execute(_NOTES, {"near_s": near_s, "most": MOST_CHANGES}):
        event = Event(id=f"entry-{seq}", kind="run", start_s=time_s, end_s=time_s, text=f"{what} {value}".strip())
        if what == "failing":  # Its text begins with the node's name.
            event.kind, event.text, event.nodes = "node", value.partition(";")[0], value.split()[:1]
        elif names:
            event.devices = [device for target in names.split() for device in groups.named(target)]
            event.text = f"{_counted(names.split(), 'groups or devices')}: {event.text}"
        yield event


def _node_events(db: sqlite3.Connection, near_s: float, offline: list[Event]) -> Iterator[Event]:
    """A node that joins after the start, and each time that one is away. Nodes that do so together are one event."""
    together: defaultdict[tuple[str, int, float], list[tuple[int, float, float | None, str]]] = defaultdict(list)
    rows = db.execute(_NODE_CHANGES, {"near_s": near_s, "most": _NODE_CHANGES_READ})
    for seq, time_s, node, state, previous, was_online, back_s in rows:
        if state == "online" and not was_online and time_s > HEARTBEAT_S:
            together["joined", round(time_s), 0].append((seq, time_s, time_s, node))
        elif state != "online" and previous == "online":
            is_injected = state == "offline" and any(_has_begun(event, node, time_s) for event in offline)
            if not is_injected:
                key = state, round(time_s), math.inf if back_s is None else round(back_s)
                together[key].append((seq, time_s, back_s, node))
    for (state, _, _), changes in together.items():
        seq, start_s, end_s, _ = changes[0]
        nodes = sorted({node for *_, node in changes}, key=node_order)
        text = f"{_counted(nodes, 'nodes')}: {state}"
        yield Event(id=f"entry-{seq}", kind="node", start_s=start_s, end_s=end_s, text=text, nodes=nodes)


def _has_begun(event: Event, node: str, time_s: float) -> bool:
    """The node's clock and the task node's may differ a little."""
    return node in event.nodes and abs(time_s - event.start_s) < HEARTBEAT_S


def _counted(names: list[str], plural: str) -> str:
    return names[0] if len(names) == 1 else f"{len(names):,} {plural}"
