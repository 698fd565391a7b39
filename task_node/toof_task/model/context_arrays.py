"""The arrays of a `Context`. Most policies read only a few, so each is built when it is first read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import add, attrgetter
from typing import Any

from toof_shared.model.channel import transfer_s
from toof_task.model.candidates import upload_mbps

_READINGS = ("name", "queue_length", "cqi")
_OF_THE_STATUS = ("cpu_ghz", "cores", "link_mbps", "refresh_s", "extras")
_PLACES = {name: place for place, name in enumerate(_READINGS + _OF_THE_STATUS)}
_AS_READ = ("queue_length", "cpu_ghz", "cores", "cqi", "refresh_s")
readings_of = attrgetter(*_READINGS, *(f"status.{name}" for name in _OF_THE_STATUS))


@dataclass(slots=True)
class ContextArrays:
    """A policy may keep a context and read it later. So this holds only copies, which the run never changes."""

    nodes: Sequence[tuple[Any, ...]]  # The `readings_of` each candidate.
    bandwidth_mhz: float
    upload_kb: float  # These two are 0 if no link is modelled.
    download_kb: float
    in_flight: Mapping[str, int]
    downloads: Mapping[str, int]
    ages_s: Sequence[float]  # These two are empty if they are all 0.
    real_uploads_s: Sequence[float]

    def values(self, field: str) -> Any:
        """The field's array as a list. For `extras`, a list for each name."""
        if field in _AS_READ:
            return self._column(field)
        match field:
            case "transfer_s":
                times_s = self._times_s(self.upload_kb)
                return list(map(add, times_s, self.real_uploads_s)) if self.real_uploads_s else times_s
            case "download_s":
                return self._times_s(self.download_kb)
            case "link_mbps":
                return self._rates()
            case "in_flight":
                return [self.in_flight.get(name, 0) for name in self._column("name")]
            case "downloads":
                return [self.downloads.get(name, 0) for name in self._column("name")]
            case "age_s":
                return list(self.ages_s) or [0.0] * len(self.nodes)
            case "extras":
                extras = [each or {} for each in self._column("extras")]
                return {name: [own.get(name, math.nan) for own in extras] for name in sorted(set().union(*extras))}
        raise AttributeError(field)

    def _column(self, name: str) -> list[Any]:
        place = _PLACES[name]
        return [node[place] for node in self.nodes]

    def _rates(self) -> list[float]:
        return [upload_mbps(name, mbps, cqi, self.bandwidth_mhz) for name, _, cqi, _, _, mbps, _, _ in self.nodes]

    def _times_s(self, size_kb: float) -> list[float]:
        return [transfer_s(size_kb, mbps) for mbps in self._rates()] if size_kb else [0.0] * len(self.nodes)
