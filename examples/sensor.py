"""A device with only a plain MQTT client. It offloads one task, and prints the answer.

eval "$(toof credentials door --device)"
python examples/sensor.py "some bytes"
"""

import os
import ssl
import sys
import uuid
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt

broker, name, task = urlsplit(os.environ["TOOF_BROKER"]), os.environ["TOOF_USERNAME"], uuid.uuid4().hex
topic = f"toof/v1/devices/{name}"


def on_message(client, _data, message):
    print(f"{message.topic.split('/')[-2]}: {message.payload.decode(errors='replace')}")
    client.disconnect()


def on_connect(client, _data, _flags, code, _properties):
    if code.is_failure:
        sys.exit(f"the broker refuses this login: {code}")
    client.subscribe([(f"{topic}/result/{task}", 0), (f"{topic}/error/{task}", 0)])
    client.publish(f"{topic}/task/{task}", sys.argv[1])  # Again after each reconnection, which is safe.


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect, client.on_message = on_connect, on_message
client.username_pw_set(name, os.environ["TOOF_PASSWORD"])
if broker.scheme == "mqtts":
    client.tls_set_context(ssl.create_default_context(cadata=os.environ.get("TOOF_CA")))
client.connect(broker.hostname, broker.port)
client.loop_forever()
