"""Adds to the journal what only people need: the nodes' states over time, and what each decision had to choose from.

Nothing here changes a decision or a measure, so a simulation with no record leaves it all out.
"""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

from toof_shared.limits import MAX_NODES
from toof_shared.protocol.entries import NAMED_A_CAUSE, Decision, Entry, NodeChange, NodeSample, SampledNode
from toof_shared.protocol.messages import Status
from toof_shared.protocol.timings import SAMPLE_S
from toof_shared.scenario.features import NODE_NAMES
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_task.journal.open_task import OpenTask
from toof_task.model.candidates import Candidate, CandidateList
from toof_task.policies.loading.guarded import GuardedPolicy
from toof_task.protocol.device import Device
from toof_task.protocol.views import StatusTable

_NOT_JOINED = "has not joined"


class Explainer:
    """It sees the nodes as the task node does."""

    def __init__(self, scenario: Scenario, helpers: StatusTable, log: Callable[[Entry], None]) -> None:
        self._helpers, self._log = helpers, log
        features = scenario.features
        self._extras = features.extras
        columns = enumerate(NODE_NAMES + features.extras)
        self._ranges = {at: features.range_of(name) for at, name in columns if name in features.use}
        self._has_one_queue = scenario.devices is None  # Otherwise `local` stands for many.
        self._away = dict.fromkeys(scenario.helper_names(), _NOT_JOINED)  # The helpers that are not online, and why.
        self._logged: dict[str, str] = {}  # The last state of each node that is in the journal.
        self._sample_due_s = 0.0

    def note_state(self, node: str, state: str, now: float) -> None:
        """`state` is `online`, or why the node takes no work."""
        if self._logged.get(node) == state or (node == LOCAL and not self._has_one_queue):
            return
        self._away.pop(node, None)
        if state != "online" and node != LOCAL:
            self._away[node] = state
        if len(self._away) > MAX_NODES:
            self._logged.pop(oldest := next(iter(self._away)), None)
            del self._away[oldest]
        self._logged[node] = state
        self._log(NodeChange(time_s=now, node=node, state=state))

    def note_arrival(self, device: Device, now: float) -> None:
        """Samples are taken when tasks arrive, so an idle run's journal does not grow."""
        if now < self._sample_due_s:
            return
        self._sample_due_s = (now // SAMPLE_S + 1) * SAMPLE_S
        nodes = self._helpers.online + (device.view.local.online if self._has_one_queue else [])
        self._log(NodeSample(time_s=now, nodes={node.name: _sampled(node) for node in nodes}))

    def explained(
        self, decision: Decision, offered: CandidateList[Status], device: Device, task: OpenTask, policy: GuardedPolicy
    ) -> Decision:
        """The decision with its candidates' true readings, and with the nodes that were not on offer."""
        by_cause: defaultdict[str, list[str]] = defaultdict(list)
        for name, cause in self._left_out(offered.names, device, task):
            by_cause[cause].append(name)
        return replace(
            decision,
            readings=self._readings(offered.members),
            left_out={cause: (len(names), names[:NAMED_A_CAUSE]) for cause, names in by_cause.items()} or None,
            aim=policy.aim or "",
            in_ms=policy.scores_in_ms,
        )

    def _readings(self, nodes: list[Candidate[Status]]) -> bytes:
        """Empty unless a feature was clipped. The features tell the same then, and a long table slows the journal."""
        values: list[float] = []
        for node in nodes:
            values += node.queue_length, node.status.cpu_ghz, node.cqi
            if self._extras and node.status.extras:
                values += map(node.status.extras.__getitem__, self._extras)
        for at, (low, high) in self._ranges.items():
            column = values[at :: len(NODE_NAMES) + len(self._extras)]
            if min(column) < low or max(column) > high:
                return array("f", values).tobytes()
        return b""

    def _left_out(self, offered: list[str], device: Device, task: OpenTask) -> Iterator[tuple[str, str]]:
        yield from self._away.items()
        if not device.view.local.online:
            yield LOCAL, "offline"
        online = self._helpers.online + device.view.local.online
        if len(online) > len(offered):
            names = set(offered)
            yield from ((node.name, _cause(node.name, device, task)) for node in online if node.name not in names)


def _sampled(node: Candidate[Status]) -> SampledNode:
    status = node.status
    return node.queue_length, node.room, round(status.load, 3), round(status.cpu_ghz, 3), node.cqi, status.cores


def _cause(name: str, device: Device, task: OpenTask) -> str:
    """Why a node that is online was not a candidate. It follows `Device.free` and `TaskCore._ask`."""
    node = device.view.find(name)
    if node is None:
        return "out of range"
    if not (node.status.room or node.status.queue_length):
        return "has no capacity"
    if device.uses and not device.uses(name):
        return "not used by this policy"
    if (task.arrival.ticket or device.files) and name in device.view.without_handler():
        return "has no handler"
    if node.room <= device.ledger.unanswered.get(name, 0):
        return "full"
    return "set aside" if name in device.outliers.until_s else "did not finish this task's last offer"
