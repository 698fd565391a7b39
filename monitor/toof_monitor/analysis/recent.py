"""The figures of the last few seconds, which a live run and a finished one show alike."""

from typing import Any

from toof_monitor.record.sums import Sums

RECENT_S = 5
MOST_GROUPS = 100  # That a state lists. The record has them all.
_OF_A_GROUP = ("tasks", "share", "mean_latency_s", "latency_p95_s", "on_time_rate", "lost_rate")


def group_figures(recent: Sums) -> dict[str, Any]:
    summary = recent.summary()
    return {key: summary[key] for key in _OF_A_GROUP}
