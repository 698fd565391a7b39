"""What a user should be told of the helpers."""

import hashlib

from toof_shared.errors import one_line
from toof_shared.protocol.messages import Status
from toof_shared.scenario.scenario import Scenario


class HelperWarnings(dict[str, str]):
    """The latest text of each kind, until whoever drives the run takes it."""

    def check_newcomer(self, scenario: Scenario, status: Status) -> None:
        """A helper of an earlier release, or someone else's, may not do what the scenario says of it."""
        name, spec = status.node, scenario.node(status.node)
        if scenario.has_radio and spec.link_mbps is not None and status.link_mbps is None:
            self[f"untold {name}"] = (
                f"{name} does not tell its link's rate, so tasks go at that of its CQI, not its `link_mbps`"
            )
        if spec.refresh_s and not status.refresh_s and status.state == "online":
            self[f"fresh {name}"] = f"{name} does not follow `refresh_s`, so its queue is known better than you meant"

    def lacks_feature(self, node: str, feature: str) -> None:
        self[f"lacks {node}"] = f"{node} gets no work: its status has no {feature!r} under `extras`"

    def failed_task(self, node: str, error: str) -> None:
        self[f"error {node}"] = f"{node} failed a task: {one_line(error)}"

    def keeps_failing(self, node: str, news: str) -> None:
        self[f"failing {node}"] = news

    def check_result(self, status: Status, payload: bytes, output: bytes) -> None:
        """Of a submitted task in a run that has a handler. A helper before version 0.4.0 does not say if it has one."""
        if status.has_handler is None and len(output) == 64 and output == hashlib.sha256(payload).hexdigest().encode():
            self[f"hash {status.node}"] = (
                f"{status.node} answered a submitted task with its SHA-256, as a helper with no handler does; "
                "start it with the run's scenario or with --handler"
            )

    def keeps_late_tasks(self, node: str) -> None:
        self[f"keeps {node}"] = f"{node} does not drop a task at its deadline, so late tasks still hold up its queue"
