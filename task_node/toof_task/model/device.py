"""A device: its backlog, its radios, and the rules for which nodes it may choose."""

import math
from collections.abc import Callable, Mapping
from typing import Generic, Self, TypeVar

from toof_shared.model.devices import DevicePlan
from toof_shared.scenario.fields import LOCAL
from toof_task.model.candidates import CandidateList, Report
from toof_task.model.endings import EndRules
from toof_task.model.radio import DownlinkRadio, Radio


class Device(Generic[Report]):
    """One device's state. It holds nothing about other devices. Each engine adds how the device sees the nodes."""

    backlog: Mapping[int, object]  # The tasks that wait for a decision, by number. The first is decided first.
    in_flight: Mapping[str, int]  # By node: all open offers, including uploads.
    unanswered: Mapping[str, int]  # By node: the offers that it has not accepted yet.

    def __init__(self, plan: DevicePlan) -> None:
        scenario = plan.scenario
        self.name, self.scenario, self.rules = plan.name, scenario, EndRules(scenario)
        self.feature_count, self.bandwidth_mhz = len(scenario.features.use), scenario.bandwidth_mhz
        self.lasting_facts = {  # The fields of a `Context` that never change.
            "feature_names": scenario.features.use,
            "uplink": scenario.effective_uplink,
            "device": plan.name,
            "group": plan.group,
            "late": scenario.workload.late,
            "send_w": scenario.sending_w,
            "kappa": scenario.as_written(LOCAL).effective_kappa,
        }
        self.is_slotted = scenario.workload.slots is not None
        self._backlog_limit = scenario.backlog
        self.uses: Callable[[str], bool] | None = None  # Set while its policy uses only some of the nodes.
        self.radio = Radio(self.mbps_to)
        self.receiver = DownlinkRadio(self.mbps_to)

    def mbps_to(self, name: str) -> float:
        """The rate of the link to this helper just now."""
        raise NotImplementedError

    def reachable(self) -> list[str]:
        """The nodes that are online and in range, including full ones."""
        raise NotImplementedError

    @property
    def first_waiting(self) -> float:
        """The number of the device's first waiting task. Infinite if no task waits."""
        return next(iter(self.backlog), math.inf)

    def used_among(self, nodes: list[str]) -> list[str]:
        """Those of the nodes that the device's policy uses."""
        return nodes if self.uses is None else list(filter(self.uses, nodes))

    def used_in(self, nodes: CandidateList[Report]) -> CandidateList[Report]:
        """Like `used_among`."""
        return CandidateList.of([node for node in nodes.members if self.uses(node.name)]) if self.uses else nodes

    def without_filled(self, nodes: CandidateList[Report]) -> CandidateList[Report]:
        """Leaves out the nodes whose room this device's own unanswered offers will fill."""
        for name, offers in self.unanswered.items():
            if name in nodes.names and nodes.members[nodes.names.index(name)].room <= offers:
                nodes = nodes.without([name])
        return nodes

    def has_place(self, free_for: Callable[[Self], CandidateList[Report]]) -> bool:
        """Whether one more task fits: in the backlog, or at a node that no waiting task is about to take."""
        beyond = len(self.backlog) - self._backlog_limit
        return beyond < 0 or beyond < len(free_for(self).names)


AnyDevice = TypeVar("AnyDevice", bound=Device)  # type: ignore[type-arg]


def count_down(counts: dict[str, int], node: str) -> None:
    """For `in_flight` and `unanswered`, which hold no zeros."""
    if counts[node] == 1:
        del counts[node]
    else:
        counts[node] -= 1
