"""The features and the logit, in plain Python, so that a helper need not load NumPy."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from toof_shared.errors import suggest
from toof_shared.limits import MAX_EXTRAS
from toof_shared.scenario.fields import Strict
from toof_shared.scenario.signal_specs import Span

# The built-in features, each with the sign that the paper gives its weight.
SIGNS = {"size_kb": -1, "complexity": -1, "queue_length": -1, "cpu_ghz": 1, "cqi": 1}
NAMES = tuple(SIGNS)
TASK_NAMES, NODE_NAMES = NAMES[:2], NAMES[2:]
EXTRA_PATTERN = r"^[A-Za-z][A-Za-z0-9_]{0,39}$"

Z = TypeVar("Z")


def _wide(span: tuple[float, float]) -> tuple[float, float]:
    if span[1] - span[0] < 1e-9:
        raise ValueError("expected two different ends")
    return span


def _extra_name(name: str) -> str:
    if not re.fullmatch(EXTRA_PATTERN, name) or name in Features.model_fields:
        raise ValueError("an extra's name is up to 40 letters, digits and _, and is not that of a built-in feature")
    return name


Range = Annotated[Span, AfterValidator(_wide)]
ExtraName = Annotated[str, AfterValidator(_extra_name)]


class Features(Strict):
    """Which features there are, and each one's range. Any other key is the range of an extra."""

    model_config = ConfigDict(extra="allow")
    centred: bool = True
    size_kb: Range = (1, 15)
    complexity: Range = (200, 2000)
    queue_length: Range = (0, 8)
    cpu_ghz: Range = (1, 3)
    cqi: Range = (1, 15)
    use: Annotated[tuple[str, ...], Field(min_length=1, max_length=len(NAMES) + MAX_EXTRAS)] = NAMES

    @model_validator(mode="after")
    def _each_has_a_range(self) -> Self:
        for name in self.use:
            if self.use.count(name) > 1:
                raise ValueError(f"`use` has {name!r} twice")
            if name not in NAMES:
                try:
                    self.range_of(_extra_name(name))
                except (KeyError, ValidationError):
                    hint = f"if it is a built-in feature, {suggest(name, NAMES)}"
                    raise ValueError(
                        f"expected a range for the extra {name!r}, as `{name}: [0, 100]`; {hint}"
                    ) from None
        return self

    @property
    def extras(self) -> tuple[str, ...]:
        """The features in use that are not built in."""
        return tuple(name for name in self.use if name not in NAMES)

    def range_of(self, name: str) -> tuple[float, float]:
        span = (
            getattr(self, name) if name in NAMES else TypeAdapter(Range).validate_python((self.model_extra or {})[name])
        )
        return span[0], span[1]


class Scaler:
    """Maps each of d features from its range to [0, 1] or [−1, 1], clips it, and divides by √d so that ‖x‖ ≤ 1."""

    def __init__(self, spec: Features, names: Sequence[str] | None = None) -> None:
        """`names` are the features that it will be given, if those are only a part of the ones in use."""
        self._top = 1 / math.sqrt(len(spec.use))
        self._bottom = -self._top if spec.centred else 0.0
        self._terms = []  # Each feature's gain and offset.
        for low, high in map(spec.range_of, spec.use if names is None else names):
            gain = (self._top - self._bottom) / (high - low)
            self._terms.append((gain, self._bottom - low * gain))

    def scale(self, raw: Sequence[float]) -> list[float]:
        """From the features' own units to what a policy sees."""
        bottom, top, scaled = self._bottom, self._top, []
        for at, (gain, offset) in enumerate(self._terms):
            x = raw[at] * gain + offset
            if x < bottom:
                x = bottom
            elif x > top:
                x = top
            scaled.append(x)
        return scaled

    def unscale(self, scaled: Sequence[float]) -> list[float]:
        """Back to their own units, as far as clipping has left them."""
        return [(x - offset) / gain for x, (gain, offset) in zip(scaled, self._terms, strict=True)]


def sigmoid(z: Z, tanh: Callable[[Any], Any] = math.tanh) -> Z:
    """σ(z), in a form that cannot overflow. For an array, give NumPy's `tanh`."""
    chance: Z = 0.5 + 0.5 * tanh(z / 2)  # type: ignore[operator]
    return chance


def features_in_use(resolved: Mapping[str, Any]) -> Sequence[str]:
    """Their names, from a scenario as a record holds it."""
    names: Sequence[str] = resolved.get("features", {}).get("use", NAMES)
    return names
