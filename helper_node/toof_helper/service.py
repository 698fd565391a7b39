"""Runs helpers on MQTT. Each has its own connection, account and will, even when they share a process."""

import asyncio
import secrets
from collections.abc import Sequence

from toof_helper.node import SUBSCRIPTIONS, HelperNode
from toof_helper.work.runner import Runner, has_real_work, run_with_workers
from toof_shared.protocol import wire
from toof_shared.runtime.address import BrokerAddress
from toof_shared.runtime.link import Link
from toof_shared.runtime.service import Service, on_stop_signal
from toof_shared.scenario.scenario import Scenario


async def serve(scenario: Scenario, names: Sequence[str], address: BrokerAddress) -> None:
    hosted = [_host(scenario, name, address) for name in names]

    def leave() -> None:
        for node, service in hosted:
            # A clean disconnect discards the MQTT will, so the helper sends its last status itself.
            service.call(lambda _, node=node: [node.final_status(lost=False)])  # type: ignore[misc]
            service.stop()

    on_stop_signal(leave)
    await asyncio.gather(*(_run(scenario, node, service) for node, service in hosted))


async def _run(scenario: Scenario, node: HelperNode, service: Service) -> None:
    runner = Runner(scenario, node.name, lambda: node.core.server, service, node.finish)
    await run_with_workers(service, [runner] if has_real_work(scenario, node.name) else [])


def _host(scenario: Scenario, name: str, address: BrokerAddress) -> tuple[HelperNode, Service]:
    now = asyncio.get_running_loop().time()
    node = HelperNode(scenario, name, secrets.token_hex(4), now, address.max_packet_bytes)
    topics = [wire.topic(kind, name) for kind in SUBSCRIPTIONS]
    link = Link(address.as_account(name), topics, node.dropped, will=node.final_status(lost=True))
    return node, Service(node, link, node.dropped)
