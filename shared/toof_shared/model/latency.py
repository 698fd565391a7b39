"""Whether a task is on time, and the parts of its latency. Records, policies and nodes all use these rules."""

PAST_DEADLINE = "past its deadline"


def rounding_s(time_s: float) -> float:
    """More than rounding can move a time of this size, and less than anyone would measure."""
    return 1e-9 + 1e-14 * time_s


def is_on_time(arrival_s: float, deadline_s: float | None, latency_s: float | None) -> bool | None:
    """A lost task has no latency, and is late. None for a task with no deadline."""
    if deadline_s is None:
        return None
    return latency_s is not None and latency_s <= deadline_s + rounding_s(arrival_s + deadline_s)


# In the order in which a task meets them, each with the words that people are shown. They add up to its latency.
PARTS = {
    "backlog_s": "waiting for room",
    "radio_wait_s": "waiting to be sent",
    "transfer_s": "sending",
    "wait_s": "in the queue",
    "service_s": "running",
    "other_s": "link delay and retries",
}
MEAN_PARTS = {f"mean_{part}": words for part, words in PARTS.items()}  # As summaries name them.
