"""A policy as the task node uses it: whatever it does wrong becomes a message that names it."""

import inspect
import json
import operator
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from toof_shared.errors import InputError, ToofError
from toof_shared.files import global_generators
from toof_shared.files.plugins import describe_error
from toof_shared.model.arrays import FLOAT, Array
from toof_shared.model.draws import derive_seed
from toof_shared.model.scenario import Scenario
from toof_task.policies import BUILT_IN, Policy, build, find_source, saving, take_option
from toof_task.policies.base import has_own
from toof_task.policies.context import Context, Outcome

Aim = Literal["bits", "latency"]


def policy_for(scenario: Scenario, name: str, source: Any = None, *, may_be_saved: bool = True) -> "GuardedPolicy":
    """The policy of that name, as a run of this scenario gets it. `source` is a class or an instance for it."""
    options = dict(scenario.policy.model_extra or {}) if name == scenario.policy.name else {}
    # The scenario's own seed would let a policy work out the true weights.
    seed = derive_seed(scenario.seed, "policy") % 2**32
    if name not in BUILT_IN or source is not None:
        # Before its file is run, which may draw; and again after, since a library's first import may too.
        global_generators.seed_all(seed)
        source = find_source(name, fresh=True) if source is None else source
        global_generators.seed_all(seed)
    source = BUILT_IN[name] if source is None else source
    start_from, frozen = (take_option(key, options, source) for key in ("start_from", "frozen"))
    if frozen not in (None, True, False):
        raise InputError(f"policy.frozen: expected true or false, got {frozen!r:.60}")
    policy = build(source, name, {"seed": seed, "radius": scenario.weight_norm}, options)
    guarded = GuardedPolicy(name, policy, frozen=bool(frozen))
    if may_be_saved:
        guarded.untrained = saving.Untrained(policy)
    if start_from is not None:
        saving.load(policy, Path(str(start_from)), scenario.resolved()["features"])
    return guarded


class GuardedPolicy:
    """Wraps `inner`, which may be anyone's code. A frozen one is taught nothing."""

    def __init__(self, name: str, policy: Policy, *, frozen: bool = False) -> None:
        self.name = name
        self.inner = policy
        self.can_save = saving.can_save(policy)
        self.learns = not frozen and hasattr(policy, "learn")
        self.observes = not frozen and _can_call(getattr(policy, "observe", None), "outcome")
        self.scores_in_ms = getattr(policy, "scores_in_ms", False) is True
        self._wants_context = _takes_context(policy.choose)
        self.untrained: saving.Untrained | None = None  # Only `save_to` needs it, and it takes a pickling to make.

    @property
    def aim(self) -> Aim | None:
        """What it seems to be after, by what it listens to."""
        if hasattr(self.inner, "observe"):
            return "latency"
        if has_own(self.inner, "learn"):
            return "bits"
        return "latency" if self._wants_context else None

    def choose(self, nodes: list[str], features: Array, context: Callable[[], Context]) -> tuple[int, bytes]:
        """The row, and the scores for the record."""
        more = {"context": context()} if self._wants_context else {}
        try:
            answer = self.inner.choose(nodes.copy(), features, **more)
        except Exception as error:
            raise self._failure("choose", describe_error(error)) from error
        try:
            row = -1 if isinstance(answer, bool) else operator.index(answer)
        except TypeError:
            row = -1
        if not 0 <= row < len(nodes):
            raise self._failure("choose", f"it returned {answer!r:.60}; expected a row from 0 to {len(nodes) - 1}")
        return row, self._scores(len(nodes))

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

    def save_to(self, path: Path, scenario: Scenario) -> None:
        """Writes the state that `start_from` reads."""
        assert self.untrained
        saving.save(self.inner, self.untrained, path, scenario.resolved()["features"])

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

    def _scores(self, rows: int) -> bytes:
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


def _takes_context(choose: Any) -> bool:
    """Not where `context` is only its name for the features, as is usual with bandits."""
    return _can_call(choose, "nodes", "features", context=None) and "context" in inspect.signature(choose).parameters


def _can_call(method: Any, *arguments: Any, **keywords: Any) -> bool:
    """A policy of the first release may use our names in its own way, as in `observe(state, action, reward)`."""
    try:
        inspect.signature(method).bind(*arguments, **keywords)
    except (TypeError, ValueError):
        return False
    return True
