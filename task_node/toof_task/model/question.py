"""What a policy is asked: a task, its candidates, and their features and context."""

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol

import numpy as np

from toof_shared.memo import Memo
from toof_shared.model.arrays import FLOAT, Array
from toof_shared.model.features import Scaler
from toof_shared.scenario.features import NODE_NAMES, TASK_NAMES, Features
from toof_task.model.candidates import Candidate, CandidateList, Report
from toof_task.model.context_arrays import ContextArrays, readings_of
from toof_task.model.device import Device
from toof_task.policies.context import Context, on_demand


class Arrived(Protocol):
    """The facts of a task that a question needs."""

    @property
    def task(self) -> int: ...
    @property
    def time_s(self) -> float: ...
    @property
    def size_kb(self) -> float: ...
    @property
    def complexity(self) -> float: ...
    @property
    def deadline_s(self) -> float | None: ...


@dataclass(slots=True)
class Question(Generic[Report]):
    """A task that needs a choice among these candidates. It is valid only until anything else happens in the run."""

    time_s: float
    arrival: Arrived
    result_kb: float  # As modelled.
    device: Device[Report]
    candidates: CandidateList[Report]
    table: bytes  # The candidates' features, from `FeatureTables`.
    devices: int  # How many devices exist now.
    real_work: bool = False  # As in a `Context`.
    is_submitted: bool = False
    age_of: Callable[[Candidate[Report]], float] | None = None  # Of a node's status. None: always 0.
    # For a task with real bytes: how long they would wait for each candidate's link, and then take to cross it.
    real_uploads_s: Sequence[tuple[float, float]] = ()
    is_at_slot: bool = False  # It is one of a slot's questions, which are all answered before any answer takes effect.

    @property
    def is_between_slots(self) -> bool:
        return self.device.is_slotted and not (self.is_at_slot or self.is_submitted)

    def features(self) -> Array:
        """A row for each candidate. It is a copy, so a policy cannot alter what is recorded."""
        return np.ndarray((len(self.candidates.names), self.device.feature_count), FLOAT, bytearray(self.table))

    def context(self) -> Context:
        """The facts behind the features and more, unscaled."""
        device, arrival, nodes, now = self.device, self.arrival, self.candidates.members, self.time_s
        upload_kb = download_kb = 0.0
        # Without a modelled radio, a submitted task is sent at the real network's speed, which is measured.
        if device.rules.has_radio or not self.is_submitted:
            upload_kb, download_kb = arrival.size_kb, device.receiver.usual_kb if self.real_work else self.result_kb
        ages_s = [self.age_of(node) for node in nodes] if self.age_of else ()
        waits_s, uploads_s = zip(*self.real_uploads_s, strict=True) if self.real_uploads_s else ((), ())
        arrays = ContextArrays(
            list(map(readings_of, nodes)),
            device.bandwidth_mhz,
            upload_kb,
            download_kb,
            {**device.in_flight},
            {**device.receiver.counts},
            ages_s,
            uploads_s,
        )
        facts = {
            "now_s": now,
            "task": arrival.task,
            "size_kb": arrival.size_kb,
            "complexity": arrival.complexity,
            "deadline_s": arrival.deadline_s,
            "radio_wait_s": device.radio.wait_s(now),
            "real_work": self.real_work,
            "devices": self.devices,
            "waited_s": now - arrival.time_s,
            "upload_waits_s": np.array(waits_s) if waits_s else None,
            "result_kb": None if self.real_work else self.result_kb,
            "receiver_wait_s": device.receiver.wait_s(now),
            "between_slots": self.is_between_slots,
            **device.lasting_facts,
        }
        return on_demand(facts, arrays.values)


def features_of(table: bytes, rows: int, row: int) -> Array:
    """A copy of one row of a question's table."""
    size = len(table) // rows
    return np.ndarray(size // 8, FLOAT, bytearray(table[size * row : size * (row + 1)]))


class FeatureTables:
    """Builds the features of each question. A node's part is scaled once for each change, not once for each task."""

    def __init__(self, spec: Features) -> None:
        self._extras = spec.extras
        self._of_task = _packer(spec, TASK_NAMES)
        self._of_node = Memo(_packer(spec, NODE_NAMES + spec.extras))  # The same values occur again and again.
        packed = sorted(spec.use, key=lambda name: name not in TASK_NAMES)
        self._order = None if tuple(packed) == spec.use else [packed.index(name) for name in spec.use]

    def of_task(self, size_kb: float, complexity: float) -> bytes:
        """The task's part of each row."""
        return self._of_task((size_kb, complexity))

    def build(self, of_task: bytes, candidates: CandidateList[Report]) -> bytes:
        """A row of little-endian float64 for each candidate."""
        # Each row is the task's part and then a node's.
        table = of_task + of_task.join([node.features or self._refresh(node) for node in candidates.members])
        if self._order:
            table = np.frombuffer(table, FLOAT).reshape(-1, len(self._order))[:, self._order].tobytes()
        return table

    def _refresh(self, node: Candidate[Report]) -> bytes:
        status = node.status
        if self._extras and status.extras:
            extras = [status.extras[name] for name in self._extras]
            node.features = self._of_node[(node.queue_length, status.cpu_ghz, node.cqi, *extras)]
        else:
            node.features = self._of_node[node.queue_length, status.cpu_ghz, node.cqi]
        return node.features


def _packer(spec: Features, names: Sequence[str]) -> Callable[[tuple[float, ...]], bytes]:
    """A function that scales and packs the raw values of these features. It leaves out features not in use."""
    scale, layout = Scaler(spec, names).scale, f"<{len(set(names) & set(spec.use))}d"
    return lambda raw: struct.pack(layout, *scale(raw))
