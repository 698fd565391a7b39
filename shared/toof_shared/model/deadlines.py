"""What is on time. Records, policies, helpers and the task node all go by this."""

PAST_DEADLINE = "past its deadline"


def rounding_s(time_s: float) -> float:
    """More than rounding can move a time of this size, and less than anyone would measure."""
    return 1e-9 + 1e-14 * time_s


def is_on_time(arrival_s: float, deadline_s: float | None, latency_s: float | None) -> bool | None:
    """A lost task has no latency, and is late. None for a task with no deadline."""
    if deadline_s is None:
        return None
    return latency_s is not None and latency_s <= deadline_s + rounding_s(arrival_s + deadline_s)
