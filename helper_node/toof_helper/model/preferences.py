"""What makes a node happy: the paper's logit model, a deadline, or a function of the user's."""

import hashlib
import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, SupportsFloat

from toof_helper.model.injections import TimedInjection
from toof_shared.errors import InputError, ToofError
from toof_shared.files import global_generators, plugins
from toof_shared.model.draws import Draws, SparseDraws, derive_seed
from toof_shared.model.features import Scaler, sigmoid
from toof_shared.model.signals import make_signal
from toof_shared.scenario.features import NAMES, SIGNS
from toof_shared.scenario.scenario import Scenario

_MAX_PAST_MODELS = 64


def load_feedback(reference: str, seed: int, *, fresh: bool = False) -> Any:
    """Loads a user's feedback function. The generators are seeded, as its file may draw random numbers on import."""
    with global_generators.seeded(derive_seed(seed, "feedback")):
        return plugins.load(reference, fresh=fresh)


class Preferences:
    """One node's private preferences. `model` is a hash that identifies the weights without revealing them."""

    def __init__(self, scenario: Scenario, name: str, start_s: float) -> None:
        spec = scenario.node(name)
        self._scenario, self._name = scenario, name
        self._use = scenario.features.use
        lacking = set(scenario.features.extras) - set(spec.extras or ())
        if spec.capacity and lacking:
            raise InputError(f"{name} has no {min(lacking)!r}, which `features.use` names; give it under `extras`")
        self._scaler = Scaler(scenario.features, NAMES + tuple(spec.extras or ()))
        self._bit_draws = SparseDraws(scenario.seed, name, "bits")
        self._original_weights = list(spec.weights or self._draw("weights", any_signs=spec.signs == "any"))
        self.models: dict[str, list[float]] = {}  # Includes past weights, for a monitor that must catch up.
        self.model = ""  # Stays empty where there are no true weights.
        self.has_bits = scenario.has_bits
        self._feedback = spec.feedback
        self._function = load_feedback(spec.feedback, scenario.seed) if ":" in spec.feedback else None
        self._deadline = make_signal(
            spec.deadline_s, scenario.seed_of(spec.deadline_s), name, "deadline_s", scenario.slot_s, start_s
        )
        self.follow(None)

    def follow(self, applied: TimedInjection | None) -> None:
        """Uses the weights of this injection, or the node's original weights if there is none."""
        if self._feedback != "logit":
            return
        wanted = applied.injection.preferences if applied else None
        if applied and wanted == "new":
            weights = self._draw(f"weights {applied.id}", any_signs=True)
        elif wanted == "reversed":
            weights = [-w for w in self._original_weights]
        else:
            weights = wanted if isinstance(wanted, list) else self._original_weights
        self.weights = [float(weight) for weight in weights]
        self.model = hashlib.sha256(repr(self.weights).encode()).hexdigest()[:10]
        self.models.pop(self.model, None)
        self.models[self.model] = self.weights
        if len(self.models) > _MAX_PAST_MODELS:
            del self.models[next(iter(self.models))]

    def validation_error(self, wanted: str | list[float]) -> str:
        """Why these injected preferences are invalid for this node. Empty if they are valid."""
        if not self.model:
            return f"{self._name} does not follow the logit model, so it has no weights to change"
        if isinstance(wanted, list) and len(wanted) != len(self._use):
            return f"preferences: expected {len(self._use)} weights, for {', '.join(self._use)}"
        return ""

    def is_happy(self, task: int, facts: Sequence[float]) -> bool:
        """With probability σ(w·x), the paper's equation (2). `facts` are the features in `NAMES`, then the extras."""
        # The draw depends on the task's number, so that every policy meets the same random numbers.
        score = sum(map(operator.mul, self.weights, self._scaler.scale(facts)))
        return self._bit_draws.at(task) < sigmoid(score)

    def judge(self, task: int, facts: Mapping[str, float], expected_s: float, now: float) -> bool:
        """The bit of a node that has no weights."""
        deadline_s = self._deadline.at(now)
        if self._function is None:
            return expected_s <= deadline_s
        arguments = {**facts, "node": self._name, "expected_s": expected_s, "deadline_s": deadline_s}
        try:
            # The seed depends on the task, so the draws are the same under any policy and in any process.
            with global_generators.seeded(derive_seed(self._scenario.seed, self._name, f"feedback {task}")):
                chance = self._function(arguments)
        except Exception as error:
            raise ToofError(f"feedback {self._feedback!r} failed: {plugins.describe_error(error)}") from error
        if not isinstance(chance, SupportsFloat) or not 0 <= float(chance) <= 1:
            raise ToofError(f"feedback {self._feedback!r} returned {chance!r:.60}; expected True, False or 0 to 1")
        return self._bit_draws.at(task) < float(chance)

    def _draw(self, purpose: str, any_signs: bool) -> list[float]:
        seed, weights = self._scenario.seed_of(), []
        built_in = Draws(seed, self._name, purpose).block(0, len(NAMES))
        for name in self._use:  # Each feature has its own draw, whichever others are in use.
            draw = built_in[NAMES.index(name)] if name in SIGNS else Draws(seed, self._name, f"{purpose} {name}").at(0)
            weights.append(2 * draw - 1 if any_signs or name not in SIGNS else SIGNS[name] * draw)
        return [w * self._scenario.weight_norm / math.hypot(*weights) for w in weights]
