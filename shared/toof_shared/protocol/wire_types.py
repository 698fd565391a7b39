"""Bounded field types for data that crosses the network, and the decorator for messages and entries."""

from dataclasses import dataclass
from typing import Annotated, TypeVar, dataclass_transform

from pydantic import ConfigDict, Field

from toof_shared.limits import MAX_AMOUNT, MAX_EXTRAS, MAX_PAYLOAD_BYTES
from toof_shared.scenario.features import EXTRA_PATTERN
from toof_shared.scenario.fields import NAME_PATTERN, number

T = TypeVar("T")


Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Id = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:-]{0,64}$")]
Ticket = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:-]{0,129}$")]  # An id, or a device account's NAME:ID.
Text = Annotated[str, Field(max_length=1000)]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Cores = Annotated[int, Field(ge=1, lt=2**31)]
Amount = Annotated[float, number(0, MAX_AMOUNT)]
Time = Annotated[float, number(0, MAX_AMOUNT)]
Score = Annotated[float, number()]
Payload = Annotated[bytes, Field(max_length=MAX_PAYLOAD_BYTES)]
PayloadBytes = Annotated[int, Field(ge=0, le=MAX_PAYLOAD_BYTES)]
Extras = Annotated[dict[Annotated[str, Field(pattern=EXTRA_PATTERN)], Score], Field(max_length=MAX_EXTRAS)]
Counts = Annotated[dict[Annotated[str, Field(max_length=64)], Count], Field(max_length=64)]

# Unknown fields are ignored, so that a later release can add some.
WIRE = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64", extra="ignore")


@dataclass_transform(frozen_default=True)
def on_the_wire(cls: type[T]) -> type[T]:
    """Declares a message or an entry. Its instances never change, and mypy enforces that.

    `frozen=True` would enforce it at run time, but triples the cost of making an instance, which slows the simulator.
    """
    cls.__pydantic_config__ = WIRE  # type: ignore[attr-defined]
    return dataclass(slots=True)(cls)
