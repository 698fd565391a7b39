"""Who may read and write which topics. Both brokers' rules are made from this table."""

from dataclasses import dataclass

from toof_shared.protocol import messages as m
from toof_shared.protocol.wire import ROOT, device_topic, topic
from toof_shared.scenario.fields import LOCAL

SERVICE_ACCOUNTS = ("task-node", "monitor", "operator")

_HELPER_READS = (m.Offer, m.Turn, m.Evict, m.Inject, m.Reset, m.Beacon, m.Slot, m.UploadChunk, m.DownloadAck)
_HELPER_WRITES = (m.Status, m.Bit, m.Result, m.Step, m.Report, m.Confirm, m.DownloadChunk, m.UploadAck)


@dataclass(frozen=True)
class Rights:
    reads: list[str]
    writes: list[str]


def rights(account: str, *, is_device: bool = False) -> Rights:
    """Any account that is neither a service's nor a device's belongs to the helper of that name."""
    if is_device:
        return Rights(reads=_answers_to(account), writes=[device_topic(m.DeviceTask, account)])
    steer = _topics(m.Inject, m.Reset, m.Control)
    if account == "operator":
        return Rights(reads=[f"{ROOT}/#"], writes=steer)
    if account == "monitor":
        return Rights(
            reads=[*_topics(m.Status, m.Report, m.Confirm, m.TaskNodeState, m.Batch), device_topic(m.DeviceTask)],
            writes=steer + _topics(m.Cursor, m.Submit) + _answers_to("+"),
        )
    if account == "task-node":
        # The task node hosts `local` and writes its report, but may read no node's report.
        return Rights(
            reads=_topics(m.Status, m.Bit, m.Result, m.Step, m.Beacon, m.Control, m.Submit, m.Cursor)
            + _topics(m.DownloadChunk, m.UploadAck)
            + _topics(m.Inject, m.Reset, node=LOCAL),
            writes=_topics(m.Offer, m.Turn, m.Evict, m.Beacon, m.Slot, m.TaskNodeState, m.Batch)
            + _topics(m.UploadChunk, m.DownloadAck)
            + _topics(m.Status, m.Report, m.Confirm, node=LOCAL)
            + _topics(m.Confirm, node=account),
        )
    return Rights(reads=_topics(*_HELPER_READS, node=account), writes=_topics(*_HELPER_WRITES, node=account))


def _answers_to(device: str) -> list[str]:
    return [device_topic(m.DeviceResult, device), device_topic(m.DeviceError, device)]


def _topics(*kinds: type, node: str = "+") -> list[str]:
    return [topic(kind, node) for kind in kinds]
