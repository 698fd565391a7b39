"""The private logit model: a node is happy with probability σ(w·x), the paper's equation (2)."""

import hashlib
import math
from collections.abc import Sequence

import numpy as np

from toof_shared.draws import Draws
from toof_shared.features import Scaler, sigmoid
from toof_shared.messages import Applied
from toof_shared.scenario import Scenario

_SIGNS = (-1, -1, -1, 1, 1)
_REMEMBERED = 64


class Preferences:
    def __init__(self, scenario: Scenario, name: str) -> None:
        spec = scenario.node(name)
        self._scenario, self._name = scenario, name
        self._scale = Scaler(scenario.features)
        self._coins = Draws(scenario.seed, name, "bits")
        self._own = list(spec.weights or self._draw("weights", any_signs=spec.signs == "any"))
        self.models: dict[str, list[float]] = {}  # Past ones too: a monitor that was away must still score them.
        self.follow(None)

    def follow(self, applied: Applied | None) -> None:
        """Takes the weights of this injection, or the node's own."""
        wanted = applied.injection.preferences if applied else None
        if applied and wanted == "new":
            weights = self._draw(f"weights {applied.id}", any_signs=True)
        elif wanted == "reversed":
            weights = [-w for w in self._own]
        else:
            weights = wanted if isinstance(wanted, list) else self._own
        self.weights = np.array(weights, dtype=np.float64)
        self.model = hashlib.sha256(self.weights.tobytes()).hexdigest()[:10]
        self.models.pop(self.model, None)
        self.models[self.model] = list(weights)
        if len(self.models) > _REMEMBERED:
            del self.models[next(iter(self.models))]

    def is_happy(self, task: int, raw_features: Sequence[float]) -> bool:
        # A coin for each task, not each offer received, so that every policy meets the same luck.
        return self._coins.at(task) < sigmoid(float(self.weights @ self._scale(raw_features)))

    def _draw(self, purpose: str, any_signs: bool) -> list[float]:
        draws = Draws(self._scenario.seed, self._name, purpose)
        weights = [2 * draws.next() - 1 if any_signs else sign * draws.next() for sign in _SIGNS]
        return [w * self._scenario.weight_norm / math.hypot(*weights) for w in weights]
