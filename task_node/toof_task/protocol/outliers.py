"""Ejects nodes that keep failing tasks. A node that fails at once always has room, and so would attract all tasks.

The rule and its constants are those of Envoy's outlier detection, except for the share that may be ejected at once.
"""

import math
from collections import Counter
from collections.abc import Callable, Container, Sequence

from toof_shared.errors import one_line

_FAILURES = 5  # In a row.
_FIRST_S, _LONGEST_S = 30.0, 300.0


class OutlierDetector:
    """Sets a failing node aside, for longer each time. A restart of the task node forgets the ejections."""

    def __init__(self, usable: Callable[[], Sequence[str]]) -> None:
        """`usable()` gives the nodes that could take work now, including those that are set aside."""
        self.until_s: dict[str, float] = {}  # For each ejected node, in the order of ejection.
        self._usable = usable
        self._streaks: dict[str, int] = {}
        self._ejection_counts: Counter[str] = Counter()

    def ejected(self, unfit: Container[str] = ()) -> list[str]:
        """The ejected nodes, but at most half of the usable nodes, not counting those that are `unfit` for the task."""
        usable = [node for node in self._usable() if node not in unfit]
        return [node for node in self.until_s if node in usable][: len(usable) // 2]

    def succeeded(self, node: str) -> None:
        self._streaks.pop(node, None)
        if node in self._ejection_counts and node not in self.until_s:
            self._ejection_counts[node] = max(0, self._ejection_counts[node] - 1)

    def failed(self, node: str, error: str, now: float) -> str:
        """Counts a failure. Returns a warning that begins with the node's name, or an empty string."""
        if node in self.until_s:
            return ""  # The node got this task before it was ejected.
        streak = self._streaks[node] = self._streaks.get(node, 0) + 1
        if streak < _FAILURES:
            return ""
        if len(self.ejected()) < len(self._usable()) // 2:
            done = f"was set aside for {self._set_aside(node, now):g} s"
        elif streak == _FAILURES:
            done = "still gets work, as no more than half of the nodes are set aside"
        else:
            return ""
        return f"{node} failed {streak} tasks in a row by {now:.0f} s, and {done}; its last error: {one_line(error)}"

    def next_return_s(self) -> float:
        return min(self.until_s.values(), default=math.inf)

    def end_ejections(self, now: float) -> None:
        """Ends the ejections that have expired."""
        self.until_s = {node: until_s for node, until_s in self.until_s.items() if until_s > now}

    def _set_aside(self, node: str, now: float) -> float:
        del self._streaks[node]
        self._ejection_counts[node] = min(self._ejection_counts[node] + 1, round(_LONGEST_S / _FIRST_S))
        seconds = _FIRST_S * self._ejection_counts[node]
        self.until_s[node] = now + seconds
        return seconds
