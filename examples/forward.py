"""A handler that hands each task to an HTTP service that already runs on its machine, and returns the answer.

On each machine: SERVICE_URL=http://127.0.0.1:8000/ toof helper examples/forward.yaml --name edge-1
"""

import os
import urllib.request

URL = os.environ.get("SERVICE_URL", "http://127.0.0.1:8000/")
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))  # The service is here, behind no proxy.


def run(payload: bytes) -> bytes:
    request = urllib.request.Request(URL, payload, {"Content-Type": "application/octet-stream"})
    with DIRECT.open(request, timeout=20) as answer:  # A refusal or an error status raises, and the task fails.
        return answer.read()
