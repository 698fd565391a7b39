"""Prints each decision and each bit of a running testbed, over MQTT. A start for monitoring of your own.

pip install aiomqtt
eval "$(toof credentials)"
python examples/follow.py
"""

import asyncio
import json
import os
import ssl
from collections import Counter
from urllib.parse import urlsplit

import aiomqtt


async def follow():
    broker = urlsplit(os.environ["TOOF_BROKER"])
    login = {"username": os.environ["TOOF_USERNAME"], "password": os.environ["TOOF_PASSWORD"]}
    if broker.scheme == "mqtts":
        login["tls_context"] = ssl.create_default_context(cadata=os.environ.get("TOOF_CA"))
    last_seen = Counter()  # For each run, since a batch is repeated until the monitor has it.
    async with aiomqtt.Client(broker.hostname, broker.port, **login) as client:
        await client.subscribe("toof/v1/run/batch")
        async for message in client.messages:
            batch = json.loads(message.payload)
            for number, entry in enumerate(batch["entries"], batch["first"]):
                if number > last_seen[batch["run"]]:
                    last_seen[batch["run"]] = number
                    show(entry)


def show(entry):
    if entry["kind"] == "decision":
        print(f"task {entry['task']} goes to {entry['node']}", flush=True)
    elif entry["kind"] == "lesson":
        print(f"task {entry['task']}: {'happy' if entry['happy'] else 'unhappy'}", flush=True)


if __name__ == "__main__":
    asyncio.run(follow())
