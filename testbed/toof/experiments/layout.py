"""Which measures a comparison's tables and figures show, and what they call each case."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from toof.given_policy import as_text
from toof.own_measures import measure_of
from toof_shared.errors import InputError, suggest
from toof_shared.model.measures import MEASURES, Measure

Case = dict[str, Any]  # One policy at one point of the sweep, with its means over the seeds.

_OF_BITS = ["mean_regret", "happy_rate"]
_OF_LATENCY = ["mean_latency_s", "latency_p95_s", "lost_rate", "on_time_rate", "radio_busy"]
_OF_ENERGY = ["mean_device_energy_j", "mean_energy_j"]


def measures_of(own_names: Iterable[str]) -> dict[str, Measure]:
    """The built-in measures, and then the user's."""
    return MEASURES | {measure.key: measure for measure in map(measure_of, own_names)}


def keys_to_show(show: Sequence[str] | None, own_names: Iterable[str]) -> list[str]:
    """Checks a user's choice. A measure of the user's may be given by its name."""
    known = {key: key for key in measures_of(own_names)} | {name: measure_of(name).key for name in own_names}
    for name in show or ():
        if name not in known:
            raise InputError(f"show: unknown measure {name!r:.60}; {suggest(str(name), known)}")
    return list(dict.fromkeys(known[name] for name in show or ()))


def sweeps_energy(keys: Iterable[str]) -> bool:
    return any(key.rpartition(".")[2] in ("send_w", "kappa", "joule_s") for key in keys)


def short(text: str) -> str:
    """Without the folders of any file that it names."""
    return re.sub(r"[^\s=(]*/", "", text)


class Layout:
    """For one comparison. Unless the user has chosen the `measures`, what the policies aim at comes first."""

    def __init__(self, plan: Mapping[str, Any], comparison: Mapping[str, Any]) -> None:
        self.cases: list[Case] = list(comparison["policies"].values())
        self.is_chosen = bool(plan.get("show"))
        self.is_zipped = bool(plan.get("zipped"))
        self._has_labels = bool(plan.get("has_labels"))
        keys = plan.get("show")
        if not keys:
            keys = _OF_LATENCY + _OF_ENERGY * comparison["shows_energy"]
            keys = keys + _OF_BITS if comparison["aim"] == "latency" else _OF_BITS + keys
            keys += [measure_of(name).key for name in plan.get("measures", ())]
            keys = [key for key in keys if any(case[key] is not None for case in self.cases)] or _OF_LATENCY[:1]
        self.measures = [measures_of(plan.get("measures", ()))[key] for key in keys]

    @property
    def groups(self) -> list[str]:
        """Empty unless there are several."""
        groups = list(dict.fromkeys(group for case in self.cases for group in case["devices"]))
        return groups if len(groups) > 1 else []

    def by_point(self) -> dict[str, list[Case]]:
        """The cases at each point of the sweep. The first of each is the baseline."""
        points: dict[str, list[Case]] = {}
        for case in self.cases:
            points.setdefault(" ".join(f"{key}={as_text(value)}" for key, value in case["set"].items()), []).append(
                case
            )
        return points

    def policy(self, case: Case) -> str:
        return str(case["policy"] if self._has_labels else short(case["policy"]))

    def name(self, case: Case, *, without: Iterable[str] = ()) -> str:
        """The policy, and the swept keys other than these."""
        settings = [f"{key}={short(as_text(value))}" for key, value in case["set"].items() if key not in without]
        return " ".join([self.policy(case), *settings])
