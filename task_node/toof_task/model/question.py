"""What a policy is asked: a task, its candidates, and their features and context."""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol

import numpy as np

from toof_shared.memo import Memo
from toof_shared.model.arrays import FLOAT, Array
from toof_shared.model.channel import transfer_s
from toof_shared.model.features import Scaler
from toof_shared.scenario.features import NODE_NAMES, TASK_NAMES, Features
from toof_task.model.candidates import Candidate, CandidateList, Report
from toof_task.model.device import Device
from toof_task.policies.context import Context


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
    is_current: Callable[[str], bool] | None = None  # Whether a node's status has no age. None: true of all.
    # For a task with real bytes: how long they would wait for each candidate's link, and then take to cross it.
    real_uploads_s: Sequence[tuple[float, float]] = ()

    def features(self) -> Array:
        """A row for each candidate. It is a copy, so a policy cannot alter what is recorded."""
        return np.ndarray((len(self.candidates.names), self.device.feature_count), FLOAT, bytearray(self.table))

    def context(self) -> Context:
        """The facts behind the features and more, unscaled."""
        device, scenario, nodes = self.device, self.device.scenario, self.candidates.members

        def column(values: list[float]) -> Array:
            return np.array(values, FLOAT)

        extras = [node.status.extras or {} for node in nodes]
        rates = [node.upload_mbps(scenario.bandwidth_mhz) for node in nodes]
        # Without a modelled radio, a submitted task is sent at the real network's speed, which is measured.
        has_modelled_link = scenario.has_radio or not self.is_submitted

        def times_s(size_kb: float) -> Array:
            if size_kb and has_modelled_link:
                return column([transfer_s(size_kb, mbps) for mbps in rates])
            return np.zeros(len(nodes))

        real_work = self.real_work
        transfers_s, receiving = times_s(self.arrival.size_kb), device.receiver.counts
        upload_waits_s = None
        if self.real_uploads_s:
            upload_waits_s, uploads_s = np.array(self.real_uploads_s).T
            transfers_s += uploads_s
        return Context(
            now_s=self.time_s,
            task=self.arrival.task,
            size_kb=self.arrival.size_kb,
            complexity=self.arrival.complexity,
            deadline_s=self.arrival.deadline_s,
            feature_names=scenario.features.use,
            queue_length=column([node.queue_length for node in nodes]),
            cpu_ghz=column([node.status.cpu_ghz for node in nodes]),
            cqi=column([node.cqi for node in nodes]),
            cores=column([node.status.cores for node in nodes]),
            in_flight=column([device.in_flight.get(node.name, 0) for node in nodes]),
            age_s=column([self._age_s(node) for node in nodes]),
            transfer_s=transfers_s,
            extras={name: column([own.get(name, math.nan) for own in extras]) for name in sorted(set().union(*extras))},
            link_mbps=column(rates),
            radio_wait_s=device.radio.wait_s(self.time_s),
            uplink=scenario.effective_uplink,
            device=device.name,
            real_work=real_work,
            devices=self.devices,
            refresh_s=column([node.status.refresh_s for node in nodes]),
            late=scenario.workload.late,
            waited_s=self.time_s - self.arrival.time_s,
            upload_waits_s=upload_waits_s,
            group=device.group,
            send_w=scenario.sending_w,
            kappa=device.kappa,
            result_kb=None if real_work else self.result_kb,
            download_s=times_s(device.receiver.usual_kb if real_work else self.result_kb),
            receiver_wait_s=device.receiver.wait_s(self.time_s),
            downloads=column([receiving[node.name] for node in nodes]) if receiving else np.zeros(len(nodes)),
        )

    def _age_s(self, node: Candidate[Report]) -> float:
        return 0.0 if self.is_current is None or self.is_current(node.name) else self.time_s - node.received_s


def features_of(table: bytes, rows: int, row: int) -> Array:
    """A copy of one row of a question's table."""
    size = len(table) // rows
    return np.frombuffer(bytearray(table[size * row : size * (row + 1)]), FLOAT)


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
