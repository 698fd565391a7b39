"""A decision as a step of its own: the core asks a question, and is told a row."""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from toof_shared.memo import Memo
from toof_shared.model.arrays import FLOAT, Array
from toof_shared.model.channel import transfer_s
from toof_shared.model.features import Scaler
from toof_shared.protocol.entries import Decision
from toof_shared.scenario.features import NODE_NAMES, TASK_NAMES, Features
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_task.journal.open_task import OpenTask
from toof_task.model.presence import Presence
from toof_task.policies.context import Context
from toof_task.protocol.device import Device
from toof_task.protocol.offers import payload_bytes
from toof_task.protocol.payloads import Payloads
from toof_task.protocol.views import Candidate, CandidateList


@dataclass(slots=True)
class Question:
    """This task needs a choice among these candidates. It stands until the core hears anything else."""

    time_s: float
    task: OpenTask
    candidates: CandidateList
    table: bytes  # Their features, as a decision holds them.
    device: Device
    devices: int
    payloads: Payloads

    @property
    def scenario(self) -> Scenario:
        return self.device.scenario

    def features(self) -> Array:
        """A row for each candidate. It is a copy, so a policy cannot alter what is recorded."""
        return np.ndarray(
            (len(self.candidates.names), len(self.device.scenario.features.use)), FLOAT, bytearray(self.table)
        )

    def context(self) -> Context:
        """The same, and more, in plain units."""
        arrival, nodes, band = self.task.arrival, self.candidates.members, self.scenario.bandwidth_mhz

        def column(values: list[float]) -> Array:
            return np.array(values, FLOAT)

        extras = [node.status.extras or {} for node in nodes]
        rates = [node.link_mbps(band) for node in nodes]
        # With no radio to hold it back, a user's own task goes at the real network's speed, which is measured.
        modelled_kb = 0.0 if arrival.ticket and not self.scenario.has_radio else arrival.size_kb
        transfers_s, upload_waits_s = column([transfer_s(modelled_kb, mbps) for mbps in rates]), None
        if size := payload_bytes(self.scenario, arrival):
            upload_waits_s, uploads_s = np.array([self.payloads.forecast_s(node.name, size) for node in nodes]).T
            transfers_s += uploads_s
        return Context(
            now_s=self.time_s,
            task=arrival.task,
            size_kb=arrival.size_kb,
            complexity=arrival.complexity,
            deadline_s=arrival.deadline_s,
            feature_names=self.scenario.features.use,
            queue_length=column([node.queue_length for node in nodes]),
            cpu_ghz=column([node.status.cpu_ghz for node in nodes]),
            cqi=column([node.cqi for node in nodes]),
            cores=column([node.status.cores for node in nodes]),
            in_flight=column([self.device.ledger.in_flight.get(node.name, 0) for node in nodes]),
            age_s=column([self.time_s - node.received_s for node in nodes]),
            transfer_s=transfers_s,
            extras={name: column([own.get(name, math.nan) for own in extras]) for name in sorted(set().union(*extras))},
            link_mbps=column(rates),
            radio_wait_s=self.device.radio.wait_s(self.time_s),
            uplink=self.scenario.uplink or "free",
            device=arrival.device,
            real_work=bool(arrival.ticket) or self.scenario.runs_handlers,
            devices=self.devices,
            refresh_s=column([node.status.refresh_s for node in nodes]),
            late=self.scenario.workload.late,
            waited_s=self.time_s - arrival.time_s,
            upload_waits_s=upload_waits_s,
        )

    def decision(self, row: int, *, scores: bytes, policy: str) -> Decision:
        """The journal's entry for this answer."""
        chosen, scenario = self.candidates.members[row], self.device.scenario
        is_remote = chosen.name != LOCAL
        return Decision(
            time_s=self.time_s,
            task=self.task.arrival.task,
            attempt=self.task.attempts + 1,
            node=chosen.name,
            boot=chosen.status.boot,
            policy=policy,
            queue_length=chosen.queue_length,
            cpu_ghz=chosen.status.cpu_ghz,
            cqi=chosen.cqi,
            stale_s=0.0 if scenario.clock == "lockstep" else self.time_s - chosen.received_s,
            nodes=self.candidates.names,
            models=self.candidates.models,
            features=self.table,
            scores=scores,
            cores=chosen.status.cores,
            extras=chosen.status.extras,
            link_mbps=chosen.link_mbps(scenario.bandwidth_mhz) if is_remote else None,
            by_radio=is_remote and scenario.has_radio,
        )


class Questions:
    """Puts the questions. A node's features are scaled once for each change, not once for each task."""

    def __init__(self, spec: Features, presence: Presence, payloads: Payloads) -> None:
        self._presence, self._payloads, self._extras = presence, payloads, spec.extras
        self._of_task = _packer(spec, TASK_NAMES)
        self._of_node = Memo(_packer(spec, NODE_NAMES + spec.extras))  # Values keep coming back.
        packed = [name for name in TASK_NAMES + NODE_NAMES + spec.extras if name in spec.use]
        self._order = None if tuple(packed) == spec.use else [packed.index(name) for name in spec.use]

    def ask(self, device: Device, free: CandidateList, now: float) -> Question:
        """Of its first waiting task. The node that let that down last is left out, unless it is the only one."""
        task = next(iter(device.ledger.backlog.values()))
        if task.avoid and free.names != [task.avoid]:
            free = free.without([task.avoid])
        of_task = self._of_task((task.arrival.size_kb, task.arrival.complexity))
        # Each row is the task's part and then a node's.
        table = of_task + of_task.join([node.features or self._refresh(node) for node in free.members])
        if self._order:
            table = np.frombuffer(table, FLOAT).reshape(-1, len(self._order))[:, self._order].tobytes()
        return Question(now, task, free, table, device, self._presence.count(now), self._payloads)

    def _refresh(self, node: Candidate) -> bytes:
        status = node.status
        if self._extras and status.extras:
            extras = [status.extras[name] for name in self._extras]
            node.features = self._of_node[(node.queue_length, status.cpu_ghz, node.cqi, *extras)]
        else:
            node.features = self._of_node[node.queue_length, status.cpu_ghz, node.cqi]
        return node.features


def _packer(spec: Features, names: Sequence[str]) -> Callable[[tuple[float, ...]], bytes]:
    """From these features in their own units to their part of a row, which leaves out those not in use."""
    used = [name in spec.use for name in names]
    scale, layout = Scaler(spec, [*compress(names, used)]).scale, f"<{sum(used)}d"
    return lambda raw: struct.pack(layout, *scale([*compress(raw, used)]))
