"""The report's table of a run's events, with the figures that the dashboard shows for each."""

import sqlite3
from typing import Any, NamedTuple

from toof.experiments.table import Section
from toof_monitor.analysis.effects import effect_of
from toof_monitor.analysis.events import MOST_CHANGES, MOST_NODE_EVENTS, Event, events_near
from toof_monitor.record.ranges import first_task_from, last_time_s
from toof_shared.scenario.groups import Groups

# Each figure's heading, and the factor to that unit.
_FIGURES = {
    "share": ("Target's share (%)", 100),
    "on_offer_rate": ("Target on offer (%)", 100),
    "mean_latency_s": ("Mean latency (ms)", 1000),
    "latency_p95_s": ("p95 latency (ms)", 1000),
    "happy_rate": ("Happy (%)", 100),
    "on_time_rate": ("On time (%)", 100),
    "lost_rate": ("Lost (%)", 100),
}
_LEGEND = (
    "A task counts in the phase in which it arrived, and for the node that was chosen first. Dotted lines in the "
    f"figures mark the changes. The table has at most the last {MOST_CHANGES} changes, and the last "
    f"{MOST_NODE_EVENTS} times that nodes came or went."
)


class EventTable(NamedTuple):
    """A section for each event, with a row for each phase."""

    header: list[str]
    sections: list[Section]
    marks: list[int]  # The first task of each change.
    legend: str = _LEGEND


def event_table(db: sqlite3.Connection, groups: Groups) -> EventTable | None:
    """None if the run had no event."""
    events = events_near(db, groups, last_time_s(db))
    effects = [effect_of(db, event, events) for event in events]
    phases = [phase for effect in effects for phase in effect["phases"].values() if phase]
    keys = [key for key in _FIGURES if any(phase[key] is not None for phase in phases)]
    sections = [
        Section(_title(event, effect), [_row(name, phase, keys) for name, phase in effect["phases"].items() if phase])
        for event, effect in zip(events, effects, strict=True)
    ]
    header = ["Phase", "Arrivals (s)", "Tasks", *(_FIGURES[key][0] for key in keys)]
    marks = [first_task_from(db, event.start_s) for event in events if event.kind != "node"]
    return EventTable(header, sections, marks) if events else None


def _title(event: Event, effect: dict[str, Any]) -> str:
    parts = [f"{event.start_s:.1f} s: {event.text}."]
    if effect["moved_after_s"] is not None:
        parts.append(f"The work moved after {effect['moved_after_s']:.1f} s.")
    if effect["moved_back_after_s"] is not None:
        parts.append(f"It moved again {effect['moved_back_after_s']:.1f} s after the end.")
    if effect["pending"]:
        parts.append(f"Tasks that had not ended, and are left out: {effect['pending']:,}.")
    if effect["others"]:
        parts.append(f"Other events in this time: {len(effect['others'])}.")
    return " ".join(parts)


def _row(name: str, phase: dict[str, Any], keys: list[str]) -> list[str]:
    figures = ["" if phase[key] is None else f"{_FIGURES[key][1] * phase[key]:.1f}" for key in keys]
    return [name, f"{phase['from_s']:.1f} to {phase['to_s']:.1f}", f"{phase['tasks']:,}", *figures]
