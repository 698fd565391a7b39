"""Whether a task is on time, and the parts of its latency. Records, policies and nodes all use these rules."""

PAST_DEADLINE = "past its deadline"


def rounding_s(time_s: float) -> float:
    """A tolerance for floating-point error in a time of this size. It is too small to measure."""
    return 1e-9 + 1e-14 * time_s


def is_on_time(arrival_s: float, deadline_s: float | None, latency_s: float | None) -> bool | None:
    """A lost task has no latency, and is late. None for a task with no deadline."""
    if deadline_s is None:
        return None
    return latency_s is not None and latency_s <= deadline_s + rounding_s(arrival_s + deadline_s)


# The parts of a task's latency in the order in which they occur, each with its label for users.
PARTS = {
    "backlog_s": "waiting for room",
    "radio_wait_s": "waiting to be sent",
    "transfer_s": "sending",
    "wait_s": "in the queue",
    "service_s": "running",
    "download_s": "receiving the result",
    "other_s": "link delay and retries",
}
FIRST_PARTS = [part for part in PARTS if part != "download_s"]  # Those that version 0.3.0 had.
MEAN_PARTS = {f"mean_{part}": words for part, words in PARTS.items()}  # As summaries name them.
