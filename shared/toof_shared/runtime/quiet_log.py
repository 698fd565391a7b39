"""Warnings that cannot flood a log."""

import logging
import time

_EVERY_S = 10.0


class QuietLog:
    def __init__(self) -> None:
        self._next: dict[str, float] = {}

    def warn(self, key: str, text: str, after_s: float = 0.0) -> None:
        """Logs at most once in ten seconds for each key, and only once the trouble has lasted `after_s`."""
        now = time.monotonic()
        if now >= self._next.setdefault(key, now + after_s):
            self._next[key] = now + _EVERY_S
            logging.getLogger("toof").warning("%s", text)

    def forget(self, key: str) -> None:
        self._next.pop(key, None)
