"""MQTT topics, and messages as bytes: JSON, followed in a chunk by its raw data. A device's messages are raw."""

import json
import re
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from toof_shared.limits import MAX_MESSAGE_BYTES, MAX_NODES
from toof_shared.protocol import entries
from toof_shared.protocol import messages as m

ROOT = "toof/v1"

TOPICS: dict[type, str] = {
    m.Status: "nodes/{node}/status",
    m.Bit: "nodes/{node}/bit",
    m.Result: "nodes/{node}/result",
    m.Step: "nodes/{node}/step",
    m.Report: "nodes/{node}/report",
    m.Confirm: "nodes/{node}/confirm",
    m.Offer: "nodes/{node}/offer",
    m.Turn: "nodes/{node}/turn",
    m.Evict: "nodes/{node}/evict",
    m.Inject: "nodes/{node}/inject",
    m.Reset: "nodes/{node}/reset",
    m.UploadChunk: "nodes/{node}/upload",
    m.UploadAck: "nodes/{node}/upload-ack",
    m.DownloadChunk: "nodes/{node}/download",
    m.DownloadAck: "nodes/{node}/download-ack",
    m.Beacon: "run/beacon",
    m.Slot: "run/slot",
    m.TaskNodeState: "run/insight",
    m.Batch: "run/batch",
    m.Cursor: "run/cursor",
    m.Control: "run/control",
    m.Submit: "run/submit",
}
_DEVICE_TOPICS: dict[type, str] = {m.DeviceTask: "task", m.DeviceResult: "result", m.DeviceError: "error"}
_DEVICE_TASK = re.compile(rf"{ROOT}/devices/([a-z0-9_-]{{1,64}})/task(?:/(.*))?", re.DOTALL)
_LONGEST_NAME = 64
_KINDS = {template: kind for kind, template in TOPICS.items()}
# Other programs refer to the schemas by these names.
_PUBLISHED_NAMES = {
    m.TaskNodeState.__name__: "Insight",
    entries.LearnedBit.__name__: "Lesson",
    entries.TaskEnd.__name__: "Outcome",
}


class Unreadable(Exception):
    """A message that is dropped; `reason` is what it is counted under."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


@lru_cache(maxsize=4 * MAX_NODES)
def topic(kind: type, node: str = "+") -> str:
    return f"{ROOT}/{TOPICS[kind].format(node=node)}"


def device_topic(kind: type, device: str = "+", id_: str = "#") -> str:
    return f"{ROOT}/devices/{device}/{_DEVICE_TOPICS[kind]}/{id_}"


def topic_of(message: m.Message) -> str:
    if isinstance(message, m.DeviceMessage):
        return device_topic(type(message), message.device, message.id)
    kind: type = type(message)
    return topic(kind, getattr(message, "node", ""))


@cache
def adapter(kind: Any) -> TypeAdapter[Any]:
    """Built on first use: a helper never pays for the monitor's messages."""
    return TypeAdapter(kind)


def schemas() -> dict[str, Any]:
    """One JSON Schema document: each message under `$defs`, and under `topics` which goes where."""
    refs, document = TypeAdapter.json_schemas([(kind, "validation", adapter(kind)) for kind in TOPICS])
    topics = {topic(kind, "{node}"): ref for (kind, _), ref in refs.items()}
    text = json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema", "topics": topics, **document})
    for ours, published in _PUBLISHED_NAMES.items():
        text = text.replace(ours, published)
    return dict(json.loads(text))


def encode(message: m.Message) -> bytes:
    kind: type = type(message)
    if isinstance(message, m.DeviceMessage):
        return message.payload
    if isinstance(message, m.Chunk):
        return adapter(kind).dump_json(message, exclude={"data"}) + b"\n" + message.data
    return adapter(kind).dump_json(message)


@lru_cache(maxsize=4 * MAX_NODES)
def _read_topic(where: str) -> tuple[type, str | None]:
    """The kind of message that belongs on this topic, and the node that the topic names."""
    if not where.startswith(ROOT + "/"):
        raise Unreadable("wrong version", f"the topic is not under {ROOT}")
    parts = where.split("/")[2:]
    node = None
    if len(parts) == 3:
        node, parts[1] = parts[1], "{node}"
    kind = _KINDS.get("/".join(parts))
    if kind is None or len(node or "") > _LONGEST_NAME:
        raise Unreadable("malformed", "no such topic")
    return kind, node


def decode(where: str, payload: bytes) -> m.Message:
    of_device = _DEVICE_TASK.fullmatch(where) if "/devices/" in where else None
    if of_device:  # Even an invalid task is passed on, so that its device gets an answer.
        return m.DeviceTask(device=of_device[1], id=of_device[2] or "", payload=payload)
    if len(payload) > MAX_MESSAGE_BYTES:
        raise Unreadable("oversized", f"{len(payload)} bytes")
    kind, node = _read_topic(where)
    data = b""
    if issubclass(kind, m.Chunk):
        payload, _, data = payload.partition(b"\n")
    try:
        message: m.Message = adapter(kind).validate_json(payload, strict=True)
    except ValidationError as error:
        first = error.errors()[0]
        raise Unreadable("malformed", f"{'.'.join(map(str, first['loc'])):.80}: {first['msg']:.200}") from None
    # The broker checks who may write to a topic, so only the topic proves who the sender is.
    if getattr(message, "node", None) != node or (
        isinstance(message, m.Step) and any(inner.node != node for inner in message.said)
    ):
        raise Unreadable("malformed", "`node` is not the node of the topic")
    return replace(message, data=data) if isinstance(message, m.Chunk) else message
