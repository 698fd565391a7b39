"""A policy as the task node uses it: whatever it does wrong becomes a message that names it."""

import inspect
import json
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from toof_shared.errors import ToofError
from toof_shared.files.plugins import describe_error
from toof_shared.model.arrays import FLOAT, Array
from toof_task.policies.base import REJECT, FeatureBlind, Policy, Restricted, has_own
from toof_task.policies.context import Context, Outcome
from toof_task.policies.loading import saving

Aim = Literal["bits", "latency"]


class GuardedPolicy:
    """Wraps `inner`, which may be anyone's code. A frozen one is taught nothing."""

    def __init__(self, name: str, policy: Policy, *, frozen: bool = False) -> None:
        self.name = name
        self.inner = policy
        self.can_save = saving.can_save(policy)
        self.learns = not frozen and _does_something(getattr(policy, "learn", None))
        self.observes = not frozen and _can_call(getattr(policy, "observe", None), "outcome")
        self.scores_in_ms = getattr(policy, "scores_in_ms", False) is True
        self.uses = policy.uses if isinstance(policy, Restricted) else None  # None: it uses every node.
        self._wants_context = _takes_context(policy.choose)
        self._is_blind = getattr(policy.choose, "__func__", None) is FeatureBlind.choose

    @property
    def aim(self) -> Aim | None:
        """What the policy seems to optimise, judged by the methods that it has."""
        if hasattr(self.inner, "observe"):
            return "latency"
        if has_own(self.inner, "learn"):
            return "bits"
        return "latency" if self._wants_context else None

    def choose(self, nodes: list[str], features: Callable[[], Array], context: Callable[[], Context]) -> int | None:
        """The row, or None if the policy rejects the task. Only what the policy takes is built."""
        policy: Any = self.inner
        try:
            if self._is_blind:
                answer = policy.choose_among(nodes)
            elif self._wants_context:
                answer = policy.choose(nodes.copy(), features(), context=context())
            else:
                answer = policy.choose(nodes.copy(), features())
        except Exception as error:
            raise self._failure("choose", describe_error(error)) from error
        if type(answer) is int and 0 <= answer < len(nodes):
            return answer
        if answer is REJECT:
            return None
        try:
            row = -1 if isinstance(answer, bool) else operator.index(answer)
        except TypeError:
            row = -1
        if not 0 <= row < len(nodes):
            expected = f"a row from 0 to {len(nodes) - 1}, or toof.REJECT"
            raise self._failure("choose", f"it returned {answer!r:.60}; expected {expected}")
        return row

    def learn(self, node: str, features: Array, happy: bool) -> None:
        try:
            self.inner.learn(node, features, happy)
        except Exception as error:
            raise self._failure("learn", describe_error(error)) from error

    def observe(self, outcome: Outcome) -> None:
        try:
            self.inner.observe(outcome)  # type: ignore[attr-defined]
        except Exception as error:
            raise self._failure("observe", describe_error(error)) from error

    def weights(self, nodes: Sequence[str], width: int) -> dict[str, list[float]]:
        """For display only, so a policy that has none, or other ones, just shows none."""
        found = {}
        for node in nodes:
            try:
                weights = np.asarray(self.inner.weights(node), dtype=np.float64)  # type: ignore[attr-defined]
            except Exception:
                continue
            if weights.shape == (width,) and np.isfinite(weights).all():
                found[node] = weights.tolist()
        return found

    def save(self) -> str:
        try:
            return json.dumps(self.inner.state())  # type: ignore[attr-defined]
        except Exception as error:
            raise self._failure("state", describe_error(error)) from error

    def restore(self, saved: str) -> None:
        try:
            self.inner.restore(json.loads(saved))  # type: ignore[attr-defined]
        except Exception as error:
            raise self._failure("restore", describe_error(error)) from error

    def scores(self, rows: int) -> bytes:
        """Of the last choice, for the record."""
        # A user's class may well have a `scores` that means something else.
        scores = getattr(self.inner, "scores", None)
        if not isinstance(scores, tuple):
            return b""
        try:
            packed = np.array(scores, dtype=FLOAT)
        except (TypeError, ValueError):
            return b""
        return packed.tobytes() if packed.shape == (2, rows) else b""

    def _failure(self, method: str, cause: str) -> ToofError:
        return ToofError(f"policy {self.name!r} failed in {method}(): {cause}")


def _does_something(learn: Any) -> bool:
    return learn is not None and getattr(learn, "__func__", None) is not Policy.learn


def _takes_context(choose: Any) -> bool:
    """False if `context` is only its name for the features, as is usual with bandits."""
    return _can_call(choose, "nodes", "features", context=None) and "context" in inspect.signature(choose).parameters


def _can_call(method: Any, *arguments: Any, **keywords: Any) -> bool:
    """A policy of the first release may use our names in its own way, as in `observe(state, action, reward)`."""
    try:
        inspect.signature(method).bind(*arguments, **keywords)
    except (TypeError, ValueError):
        return False
    return True
