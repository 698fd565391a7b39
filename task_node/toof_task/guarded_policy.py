"""A policy as the task node uses it: whatever it does wrong becomes a message that names it."""

import json
import operator
from collections.abc import Sequence

import numpy as np

from toof_shared.errors import ToofError
from toof_shared.files.plugins import describe_error
from toof_shared.model.arrays import FLOAT, Array
from toof_shared.model.draws import derive_seed
from toof_shared.model.features import NAMES
from toof_shared.model.scenario import Scenario
from toof_task.policies import Policy, make_policy


def policy_for(scenario: Scenario, name: str) -> Policy:
    """A new policy of that name, as a run of this scenario gets it."""
    options = (scenario.policy.model_extra or {}) if name == scenario.policy.name else {}
    # The scenario's own seed would let a policy work out the true weights.
    seed = derive_seed(scenario.seed, "policy") % 2**32
    return make_policy(name, **{"seed": seed, "radius": scenario.weight_norm, **options})


class GuardedPolicy:
    """Wraps `inner`, which may be anyone's code."""

    def __init__(self, name: str, policy: Policy) -> None:
        self.name = name
        self.inner = policy
        self.can_save = hasattr(policy, "state") and hasattr(policy, "restore")

    def choose(self, nodes: list[str], features: Array) -> tuple[int, bytes]:
        """The row, and the scores for the record."""
        try:
            answer = self.inner.choose(nodes.copy(), features)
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

    def weights(self, nodes: Sequence[str]) -> dict[str, list[float]]:
        """For display only, so a policy that has none, or other ones, just shows none."""
        found = {}
        for node in nodes:
            try:
                weights = np.asarray(self.inner.weights(node), dtype=np.float64)  # type: ignore[attr-defined]
            except Exception:
                continue
            if weights.shape == (len(NAMES),) and np.isfinite(weights).all():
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
