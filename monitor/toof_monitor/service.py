"""Runs the monitor: MQTT on one side, HTTP on the other."""

import asyncio
import contextlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import uvicorn

from toof_monitor.live.gateway import Gateway
from toof_monitor.live.node import SUBSCRIPTIONS, MonitorNode
from toof_monitor.live.requests import Requests
from toof_monitor.record.runs import open_record
from toof_monitor.web.api import make_app
from toof_monitor.web.guard import Access, guard
from toof_shared.protocol import wire
from toof_shared.protocol.messages import DeviceTask
from toof_shared.protocol.timings import MONITOR_REST_S
from toof_shared.runtime.address import BrokerAddress
from toof_shared.runtime.link import Link
from toof_shared.runtime.ports import listen
from toof_shared.runtime.service import Service, on_stop_signal


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # The service handles them, and stops the server after it has closed the record.


async def serve(address: BrokerAddress, host: str, port: int, access: Access, out: Path | None, runs: Path) -> None:
    socket = listen(host, port, "the monitor")
    monitor = MonitorNode(partial(open_record, out=out, runs=runs), records_earlier_runs=out is None)
    topics = [wire.topic(kind) for kind in SUBSCRIPTIONS] + [wire.device_topic(DeviceTask)]
    link = Link(address.as_account("monitor"), topics, monitor.dropped, rest_s=MONITOR_REST_S)
    service = Service(monitor, link, monitor.dropped)
    requests = Requests(monitor, link.send)
    Gateway(monitor, requests, link.send)
    app = make_app(monitor, requests, lambda: link.connected)
    server = _Server(
        uvicorn.Config(
            guard(app, access), log_level="error", lifespan="off", timeout_graceful_shutdown=1, limit_concurrency=1000
        )
    )
    on_stop_signal(service.stop)
    serving = asyncio.create_task(server.serve([socket]))
    try:
        await service.run()
        monitor.commit()
    finally:
        monitor.close()
        server.should_exit = True
        await serving
