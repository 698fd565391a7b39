"""A cache of a helper's refusals and results, so that a repeated offer is answered and not run again."""

from collections import deque

from toof_shared.limits import MAX_LINK_DELAY_S
from toof_shared.protocol.messages import Bit, Result

_MAX_ANSWERS = 2000
_MAX_BYTES = 32 << 20


class AnswerCache:
    """Bounded in age, number and bytes."""

    def __init__(self, timeout_s: float) -> None:
        # The task node repeats an offer until the task's timeout. Injected delay and jitter can delay the last repeat.
        self._keep_s = timeout_s + 2 * MAX_LINK_DELAY_S
        self._answers: dict[tuple[int, int], Bit | Result] = {}
        self._ages: deque[tuple[float, tuple[int, int], int]] = deque()
        self._bytes = 0

    def find(self, key: tuple[int, int]) -> Bit | Result | None:
        """The answer to this task and attempt, if it is still kept."""
        return self._answers.get(key)

    def add(self, answer: Bit | Result, now: float) -> None:
        """Stores this answer, and evicts the oldest answers that exceed a bound."""
        key, ages = (answer.task, answer.attempt), self._ages
        size = len(answer.payload) if isinstance(answer, Result) else 0
        self._answers[key] = answer
        self._bytes += size
        ages.append((now + self._keep_s, key, size))
        while ages[0][0] < now or len(ages) > _MAX_ANSWERS or self._bytes > _MAX_BYTES:
            _, key, size = ages.popleft()
            self._bytes -= size
            del self._answers[key]
