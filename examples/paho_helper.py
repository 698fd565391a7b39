"""A whole helper, written from docs/reference/protocol.md with paho-mqtt alone. It turns each payload to upper case.

eval "$(toof credentials my-helper)"
python examples/paho_helper.py
"""

import base64
import json
import os
import queue
import secrets
import socket
import ssl
import threading
import time
from itertools import count
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt

NAME, BOOT, CAPACITY = os.environ["TOOF_USERNAME"], secrets.token_hex(4), 4
TOPIC = f"toof/v1/nodes/{NAME}/"
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
jobs, answers, seq, lock = queue.Queue(), {}, count(1), threading.RLock()


def send(kind, **fields):
    client.publish(TOPIC + kind, json.dumps({"node": NAME, **fields}))


def status(state="online"):
    length = jobs.unfinished_tasks
    fields = {"boot": BOOT, "seq": next(seq), "state": state, "cpu_ghz": 2.5, "cqi": 15}
    return fields | {"queue_length": length, "room": CAPACITY - length}


def answer(offer, kind, **fields):
    """Remembered, since a repeated offer must get the same answer and not run again."""
    about = {key: offer[key] for key in ("run", "task", "attempt")}
    answers[tuple(about.values())] = kind, about | fields
    if len(answers) > 1000:
        del answers[next(iter(answers))]
    send(kind, **about, **fields)
    send("status", **status())


def on_connect(_client, _data, _flags, code, _properties):
    print("connected:", code, flush=True)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe(TOPIC + "offer")


def on_offer(_client, _data, message):
    offer = json.loads(message.payload)
    with lock:
        if offer["boot"] != BOOT:
            return
        if known := answers.get((offer["run"], offer["task"], offer["attempt"])):
            send(known[0], **known[1])
        elif jobs.unfinished_tasks >= CAPACITY:
            answer(offer, "bit", happy=None, room=0)
        else:
            happy = offer["size_kb"] < 12
            jobs.put((offer, happy, time.monotonic()))
            answer(offer, "bit", happy=happy, room=CAPACITY - jobs.unfinished_tasks)


def work():
    while True:
        offer, happy, queued_s = jobs.get()
        times = {"queued_s": queued_s, "started_s": time.monotonic()}
        result = base64.urlsafe_b64encode(base64.urlsafe_b64decode(offer["payload"]).upper()).decode()
        with lock:
            jobs.task_done()
            answer(offer, "result", **times, finished_s=time.monotonic(), happy=happy, payload=result)


broker = urlsplit(os.environ["TOOF_BROKER"])
client.on_connect, client.on_message = on_connect, on_offer
client.username_pw_set(NAME, os.environ["TOOF_PASSWORD"])
if broker.scheme == "mqtts":
    client.tls_set_context(ssl.create_default_context(cadata=os.environ.get("TOOF_CA")))
client.will_set(TOPIC + "status", json.dumps({"node": NAME, **status("lost")}))
client.reconnect_delay_set(1, 1)
client.connect(broker.hostname, broker.port, keepalive=3)
client.loop_start()
threading.Thread(target=work, daemon=True).start()
while True:
    with lock:
        send("status", **status())
    time.sleep(1)
