"""The base classes of policies, and checks of their inputs."""

from collections.abc import Sequence
from enum import Enum
from typing import Any, Final, SupportsFloat

import numpy as np

from toof_shared.errors import InputError
from toof_shared.model.arrays import Array

LARGEST_FEATURE = 1e6  # Past this, a learner's matrices lose all precision.


class Rejection(Enum):
    """The type of `REJECT`. An enum's member is still itself after it has been copied or pickled."""

    REJECT = "REJECT"


REJECT: Final = Rejection.REJECT


class Policy:
    """Chooses a node for each task. A user's policy needs only `choose`, and need not derive from this class.

    These parts are optional:

    - a `context` parameter of `choose`, and `observe(outcome)`;
    - `weights(node)` and `scores`, for the dashboard;
    - `state()` with `restore(state)`. Without them, a restarted task node replays every bit of the run to the policy.
    """

    scores: tuple[Array, Array] | None = None
    """Each row's estimate and exploration bonus in the last choice."""

    scores_in_ms = False
    """Whether the scores are milliseconds. Then the lowest estimate minus its bonus wins."""

    def __init__(self, *, seed: int = 0, radius: float = 1.0) -> None:
        if not 0 < radius < np.inf:
            raise InputError(f"radius: expected a number above 0, got {radius!r}")
        self.seed = seed
        self.radius = radius

    def choose(self, nodes: Sequence[str], features: Array) -> int | Rejection:
        """The index of a row of `features`, which has a row for each of `nodes`. `REJECT` turns the task down."""
        raise NotImplementedError

    def learn(self, node: str, features: Array, happy: bool) -> None:
        """Takes the bit that `node` gave for a task with these features."""


class FeatureBlind(Policy):
    """A built-in policy that reads no features. A run calls `choose_among`, and so need not build them."""

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        if features is not None:  # A caller may have none to give.
            as_table(nodes, features, largest=np.inf)
        return self.choose_among(nodes)

    def choose_among(self, nodes: Sequence[str]) -> int:
        raise NotImplementedError


class Memoryless(Policy):
    """A policy whose choice does not depend on the past, so it has no state to save."""

    def state(self) -> Any:
        return None

    def restore(self, state: Any) -> None:
        pass


class RunAware(Policy):
    """A built-in policy that is told when each run begins, because one instance may serve several runs."""

    def begin_run(self, nodes: Sequence[str]) -> None:
        """`nodes` are all the nodes of the scenario."""


class Restricted(Policy):
    """A built-in policy that uses only some nodes. In a run, a task waits in the backlog until one of them has room."""

    def uses(self, node: str) -> bool:
        raise NotImplementedError


def has_own(policy: object, method: str) -> bool:
    """Whether the policy has this method, not counting the empty one inherited from `Policy`."""
    return hasattr(policy, method) and getattr(type(policy), method, True) is not getattr(Policy, method, None)


def as_table(nodes: Sequence[str], features: Any, largest: float = LARGEST_FEATURE) -> Array:
    """The features of every candidate, checked."""
    table = _checked(features, largest)
    if table.ndim != 2 or len(table) != len(nodes) or not table.size:
        raise InputError(f"features: expected a row for each of {len(nodes)} nodes, got the shape {table.shape}")
    return table


def as_row(features: Any) -> Array:
    """One task's features, checked."""
    row = _checked(features, LARGEST_FEATURE)
    if row.ndim != 1 or not row.size:
        raise InputError(f"features: expected one row of numbers, got {features!r:.80}")
    return row


def as_sign(happy: Any) -> float:
    """A bit as the paper's y. False, 0 and −1 are all unhappy."""
    if happy not in (1, 0, -1):
        raise InputError(f"happy: expected True or 1, or else False, 0 or -1; got {happy!r:.60}")
    return 1.0 if happy == 1 else -1.0


def number_option(name: str, value: Any, low: float, high: float) -> float:
    """An option that must be a number in this range."""
    if isinstance(value, bool) or not isinstance(value, SupportsFloat) or not low <= float(value) <= high:
        raise InputError(f"{name}: expected a number from {low:g} to {high:g}, got {value!r:.60}")
    return float(value)


def _checked(features: Any, largest: float) -> Array:
    try:
        x = np.asarray(features, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"features: expected numbers, got {features!r:.80}") from None
    flat = x.ravel()
    if not flat.dot(flat) < LARGEST_FEATURE**2:  # One cheap test passes all ordinary features.
        if not np.isfinite(x).all():
            raise InputError(f"features: expected finite numbers, got {x[~np.isfinite(x)][0]}")
        size = np.abs(x).max()
        if size > largest:
            raise InputError(f"features: {size:g} is too large to learn from; scale each to about -1 to 1")
    return x
