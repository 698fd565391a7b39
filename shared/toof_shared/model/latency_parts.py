"""Where a task's latency went."""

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
