"""The MQTT link, on a real broker."""

import asyncio
import socket
from collections import Counter

import pytest

from rig import broker, mqtt_client, wait_for
from toof_shared.protocol import wire
from toof_shared.protocol.messages import Reset
from toof_shared.runtime import connection, link
from toof_shared.runtime.address import BrokerAddress

pytestmark = pytest.mark.slow


def test_a_node_that_is_behind_reads_all_that_waits_before_it_makes_more_work(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "_READING_S", 600)  # The test's outcome must not rest on the machine's speed.
    keys, topic = tmp_path / "keys", wire.topic(Reset, "helper-1")
    sent = [Reset("helper-1", f"r{number}") for number in range(50)]

    async def fall_behind(port, operator):
        heard, seen_by_other_work, connected = [], set(), asyncio.Event()
        node = link.Link(BrokerAddress("127.0.0.1", port, credentials=keys).as_account("helper-1"), [topic], Counter())
        running = asyncio.create_task(node.run(heard.append, lambda _: connected.set()))
        await asyncio.wait_for(connected.wait(), 60)
        for message in sent:
            operator.publish(wire.topic_of(message), wire.encode(message))
        # This holds up the event loop, as a busy machine would.
        wait_for(lambda: waiting_in(node._connection._socket).count(topic.encode()) == len(sent))
        while len(heard) < len(sent):
            seen_by_other_work.add(len(heard))
            await asyncio.sleep(0)
        running.cancel()
        return heard, seen_by_other_work

    with broker("embedded", keys) as port, mqtt_client(port, keys, "operator") as operator:
        assert asyncio.run(fall_behind(port, operator)) == (sent, {0})


def waiting_in(open_socket):
    try:
        return open_socket.recv(1 << 16, socket.MSG_PEEK)
    except BlockingIOError:
        return b""


def test_a_message_is_counted_when_the_link_is_down():
    dropped = Counter()
    link.Link(BrokerAddress("127.0.0.1", 1), [], dropped).send(Reset("helper-1", "r"))
    assert dropped == {"link down": 1}
