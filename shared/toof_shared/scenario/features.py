"""A scenario's `features`: which features are used, and the range of each."""

import re
from typing import Annotated, Self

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
        if name in NAMES:
            span = getattr(self, name)
        else:
            span = TypeAdapter(Range).validate_python((self.model_extra or {})[name])
        return span[0], span[1]
