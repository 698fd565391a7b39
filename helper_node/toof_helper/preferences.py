"""What makes a node happy: the paper's logit model, a deadline, or a function of the user's."""

import hashlib
import math
import operator
from collections.abc import Sequence
from typing import SupportsFloat

from toof_shared.errors import ToofError
from toof_shared.files import plugins
from toof_shared.model.draws import Draws
from toof_shared.model.features import NAMES, Scaler, sigmoid
from toof_shared.model.scenario import Scenario
from toof_shared.model.signals import make_signal
from toof_shared.protocol.messages import Applied

_SIGNS = (-1, -1, -1, 1, 1)
_REMEMBERED = 64


class Preferences:
    """One node's secret. `model` is a name for its weights that gives nothing away."""

    def __init__(self, scenario: Scenario, name: str, start_s: float) -> None:
        spec = scenario.node(name)
        self._scenario, self._name = scenario, name
        self._scaler = Scaler(scenario.features)
        self._coins = Draws(scenario.seed, name, "bits")
        self._own = list(spec.weights or self._draw("weights", any_signs=spec.signs == "any"))
        self.models: dict[str, list[float]] = {}  # Past ones too: a monitor that was away must still score them.
        self.model = ""  # Stays empty where there are no true weights.
        self._feedback = spec.feedback
        self._function = plugins.load(spec.feedback) if ":" in spec.feedback else None
        self._deadline = make_signal(spec.deadline_s, scenario.seed, name, "deadline_s", scenario.slot_s, start_s)
        self.follow(None)

    def follow(self, applied: Applied | None) -> None:
        """Takes the weights of this injection, or the node's own."""
        if self._feedback != "logit":
            return
        wanted = applied.injection.preferences if applied else None
        if applied and wanted == "new":
            weights = self._draw(f"weights {applied.id}", any_signs=True)
        elif wanted == "reversed":
            weights = [-w for w in self._own]
        else:
            weights = wanted if isinstance(wanted, list) else self._own
        self.weights = [float(weight) for weight in weights]
        self.model = hashlib.sha256(repr(self.weights).encode()).hexdigest()[:10]
        self.models.pop(self.model, None)
        self.models[self.model] = self.weights
        if len(self.models) > _REMEMBERED:
            del self.models[next(iter(self.models))]

    def is_happy(self, task: int, raw_features: Sequence[float]) -> bool:
        """With probability σ(w·x), the paper's equation (2)."""
        # A coin for each task, not each offer received, so that every policy meets the same luck.
        score = sum(map(operator.mul, self.weights, self._scaler.scale(raw_features)))
        return self._coins.at(task) < sigmoid(score)

    def judge(self, task: int, raw_features: Sequence[float], expected_s: float, now: float) -> bool:
        """The bit of a node that has no weights."""
        deadline_s = self._deadline.at(now)
        if self._function is None:
            return expected_s <= deadline_s
        facts = dict(zip(NAMES, raw_features, strict=True))
        try:
            chance = self._function({**facts, "node": self._name, "expected_s": expected_s, "deadline_s": deadline_s})
        except Exception as error:
            raise ToofError(f"feedback {self._feedback!r} failed: {plugins.describe_error(error)}") from error
        if not isinstance(chance, SupportsFloat) or not 0 <= float(chance) <= 1:
            raise ToofError(f"feedback {self._feedback!r} returned {chance!r:.60}; expected True, False or 0 to 1")
        return self._coins.at(task) < float(chance)

    def _draw(self, purpose: str, any_signs: bool) -> list[float]:
        draws = Draws(self._scenario.seed, self._name, purpose)
        weights = [2 * draws.next() - 1 if any_signs else sign * draws.next() for sign in _SIGNS]
        return [w * self._scenario.weight_norm / math.hypot(*weights) for w in weights]
