"""Every bound on size and number. docs/reference/deployment.md states them."""

MAX_AMOUNT = 1e12  # The largest amount or time in a scenario or a message.
MAX_MESSAGE_BYTES = 6 << 20
MAX_PACKET_BYTES = MAX_MESSAGE_BYTES + 1024  # With the topic and header. The limit of the built-in brokers.
SMALLEST_PACKET_LIMIT = 4096  # Every broker is assumed to carry packets of this size.
MAX_PAYLOAD_BYTES = 4 << 20  # A third larger as base64, so one fits in a message with room to spare.
MAX_REQUEST_BYTES = 6 << 20
MAX_NODES = 2000
MAX_DEVICES = 2000
MAX_DEVICE_WORKERS = 64  # Processes that do real work for the devices' own queues.
MAX_MODELS = 4 * MAX_DEVICES  # Sets of true weights in one report. `local` reports for every device.
MAX_INJECTIONS = 64  # Active on one node.
MAX_EXTRAS = 32  # Of one node.
MAX_LINK_DELAY_S = 10
MAX_TRACE_BYTES = 256 << 20  # Of one file, or of all the files of a pattern.
MAX_TRACE_FILES = 20_000  # Of a pattern.
MAX_OPEN_PAYLOAD_BYTES = 256 << 20  # Of all the tasks under way.
MAX_PAYLOAD_FILES = 100_000  # Of one `workload.payloads`.
MAX_PAYLOAD_FOLDER_BYTES = 1 << 30  # A live task node holds them in memory.
MAX_SCENARIO_BYTES = 1 << 20
MAX_SCENARIO_DEPTH = 20
MAX_SCENARIO_VALUES = 200_000  # With aliases expanded.


def capped(amount: float) -> float:
    """At most `MAX_AMOUNT`. It takes a third of the time of `min`."""
    return amount if amount < MAX_AMOUNT else MAX_AMOUNT
