"""Decisions as the dashboard and `toof watch` show them, read from the record."""

import json
import math
import sqlite3
from typing import Any

import numpy as np

from toof_monitor.record.ranges import arrival_of, first_seq
from toof_monitor.record.tables import read_meta
from toof_shared.model.features import Scaler
from toof_shared.scenario.features import NODE_NAMES, TASK_NAMES, Features

STREAM_FIELDS = ("seq", "time_s", "task", "node", "regret", "happy")
_FURTHEST_BACK = 20_000  # Tasks. An older task is shown without its device.
_ANSWERED_WITHIN = 200_000  # Entries after an offer.
_STREAM_BITS_WITHIN = 20_000  # Entries after the stream's last offer.
_RECENT_DECISIONS = 200
_LAST = 2**62
# Before format 4, a record had only the policy's name.
_SCORED_IN_MS = ("fastest", "expected-delay", "scd")
_AIMS = dict.fromkeys(("toof", "adaptive", "linucb", "greedy"), "bits") | dict.fromkeys(_SCORED_IN_MS, "latency")
_NATURAL_ENDS = {"queue_length": (0,), "cqi": (1, 15)}  # No value lies beyond these.


def latest(db: sqlite3.Connection, count: int, *, with_devices: bool = False, end: int = _LAST) -> list[dict[str, Any]]:
    """Those before the entry `end`, oldest first. `happy` is None while there is no bit."""
    offers = db.execute(
        "SELECT seq, round(time_s, 3), task, node, round(regret, 3), attempt FROM offers WHERE seq < ?"
        " ORDER BY seq DESC LIMIT ?",
        (end, count),
    ).fetchall()[::-1]
    if not offers:
        return []
    query = "SELECT task, attempt, happy FROM bits WHERE seq > ? AND seq < ? AND happy IS NOT NULL"
    rows = db.execute(query, (offers[0][0], end + _STREAM_BITS_WITHIN))
    bits = {(task, attempt): bool(happy) for task, attempt, happy in rows}
    found: list[dict[str, Any]] = [
        dict(zip(STREAM_FIELDS, (*row[:-1], bits.get((row[2], row[-1]))), strict=True)) for row in offers
    ]
    if with_devices:
        devices = _devices_of(db, {decision["task"] for decision in found})
        found = [decision | {"device": devices.get(decision["task"])} for decision in found]
    return found


def aims(db: sqlite3.Connection, *, of_several_groups: bool, end: int = _LAST) -> list[str]:
    """What the policies of the latest decisions optimise: `bits`, `latency`, or "" for a policy that does not say."""
    query = "SELECT aim, policy FROM offers WHERE seq < ? ORDER BY seq DESC LIMIT ?"
    rows = db.execute(query, (end, _RECENT_DECISIONS if of_several_groups else 1))
    return sorted({_AIMS.get(policy, "") if aim is None else aim for aim, policy in rows})


def _devices_of(db: sqlite3.Connection, tasks: set[int]) -> dict[int, str]:
    oldest = max(min(tasks), max(tasks) - _FURTHEST_BACK)
    query = "SELECT task, device FROM arrivals WHERE seq >= ? ORDER BY seq LIMIT ?"
    return dict(db.execute(query, (first_seq(db, "arrivals", "task", oldest), max(tasks) - oldest + 1)))


def explain(db: sqlite3.Connection, seq: int) -> dict[str, Any] | None:
    """One decision with every candidate's values, estimate, bonus and true score, and the nodes that were left out."""
    cursor = db.execute("SELECT * FROM offers WHERE seq = ?", (seq,))
    row = cursor.fetchone()
    if row is None:
        return None
    offer = dict(zip((column[0] for column in cursor.description), row, strict=True))
    offer["extras"] = json.loads(offer["extras"] or "{}")
    arrival = arrival_of(db, offer["task"], "size_kb, complexity, device")
    offer["size_kb"], offer["complexity"], offer["device"] = arrival or (None, None, None)
    left_out = json.loads(offer["left_out"] or "{}")
    offer["left_out"] = [{"cause": cause, "count": count, "nodes": names} for cause, (count, names) in left_out.items()]
    if offer["readings"] is None:  # Before format 4.
        offer["left_out"], offer["in_ms"] = None, offer["policy"] in _SCORED_IN_MS
    candidates = _candidates(offer, Features.model_validate(read_meta(db, "scenario").get("features", {})))
    offer = {key: value for key, value in offer.items() if key != "nodes" and not isinstance(value, bytes)}
    offer["candidates"], offer["best"] = candidates, None
    if offer["regret"] is not None:
        offer["best"] = (
            max(candidates, key=lambda each: each["truth"] or 0)["node"] if offer["regret"] else offer["node"]
        )
    # Tasks have no index, but these rows lie close to the offer's in the journal's order.
    answer = f"WHERE seq > :seq AND seq < :seq + {_ANSWERED_WITHIN} AND task = :task AND attempt = :attempt LIMIT 1"
    bit = db.execute(f"SELECT happy FROM bits {answer}", offer).fetchone()
    withdrawal = db.execute(f"SELECT reason FROM withdrawals {answer}", offer).fetchone()
    offer["by_radio"], offer["in_ms"] = bool(offer["by_radio"]), bool(offer["in_ms"])
    offer["happy"] = bool(bit[0]) if bit and bit[0] is not None else None
    offer["withdrawn"] = withdrawal[0] if withdrawal else None
    return offer


def _candidates(offer: dict[str, Any], spec: Features) -> list[dict[str, Any]]:
    """`values` are true, or None where the record lacks them. `clipped` has what the policy saw instead."""
    nodes, scaler = offer["nodes"].split(), Scaler(spec)
    count = len(nodes)
    features = np.frombuffer(offer["features"], "<f4").reshape(count, -1).tolist()
    scores, truths = _numbers(offer["scores"]) or [None] * 2 * count, _numbers(offer["truths"]) or [None] * count
    found = []
    for at, (node, known) in enumerate(zip(nodes, _known_values(offer, nodes, spec), strict=True)):
        values, clipped = {}, {}
        for name, seen in zip(spec.use, scaler.unscale(features[at]), strict=True):
            low, high = spec.range_of(name)
            ends = [end for end in (low, high) if abs(seen - end) < 1e-6 * (high - low)]
            may_be_clipped = offer["readings"] is None and ends and ends[0] not in _NATURAL_ENDS.get(name, ())
            value = known.get(name, None if may_be_clipped else seen)
            values[name] = None if value is None else round(value, 3) + 0.0
            if ends and (value is None or abs(value - ends[0]) > 1e-6 * (high - low)):
                clipped[name] = ends[0]
        found.append(
            {
                "node": node,
                "features": [round(x, 5) for x in features[at]],
                "values": values,
                "clipped": clipped,
                "estimate": scores[at],
                "bonus": scores[count + at],
                "truth": truths[at],
            }
        )
    return found


def _known_values(offer: dict[str, Any], nodes: list[str], spec: Features) -> list[dict[str, float | None]]:
    """For each candidate, the values that the record has as they were. With no readings, only the chosen node's."""
    of_task = {name: offer[name] for name in TASK_NAMES}
    names, readings = NODE_NAMES + spec.extras, offer["readings"] or b""
    if len(readings) == 4 * len(names) * len(nodes):
        rows = np.reshape(np.array(_numbers(readings), object), (len(nodes), -1)).tolist()
        return [of_task | dict(zip(names, row, strict=True)) for row in rows]
    of_chosen = offer["extras"] | {name: offer[name] for name in NODE_NAMES}
    return [of_task | of_chosen if node == offer["node"] else of_task for node in nodes]


def _numbers(blob: bytes) -> list[float | None]:
    return [round(value, 5) if math.isfinite(value) else None for value in np.frombuffer(blob, "<f4").tolist()]
