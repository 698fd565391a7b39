"""Gives each device a scenario of its own, so that the code of one device need not know about the others."""

from dataclasses import dataclass

from toof_shared.model.channel import BEST_CQI
from toof_shared.model.draws import derive_seed
from toof_shared.scenario.fields import LOCAL, ONLY_DEVICE
from toof_shared.scenario.injection import Event, RateEvent
from toof_shared.scenario.position_specs import ALWAYS, PositionSpec, Stay, stay_of
from toof_shared.scenario.scenario import Scenario


@dataclass(frozen=True, slots=True)
class DevicePlan:
    """In its `scenario`, the top level has this device's keys and seeds, and `local` is its queue."""

    name: str
    group: str
    scenario: Scenario
    position: PositionSpec | None

    @property
    def stay(self) -> Stay:
        return stay_of(self.position)

    @property
    def has_runs_seed(self) -> bool:
        """True for the first device, so that `devices: 1` gets the same tasks as a scenario with no `devices`."""
        return self.name == ONLY_DEVICE


def plan_devices(scenario: Scenario) -> list[DevicePlan]:
    """In the order of the groups. A device's seeds depend on its name, so adding a device changes no other device."""
    groups, events = scenario.groups(), _events_by_device(scenario)
    plans = []
    for group, keys in scenario.by_group().items():
        # The task node applies the positions. A device that has a position has the best channel to its own queue.
        placeless = {"position": None, "cqi": BEST_CQI} if keys.is_ranged(LOCAL) else {"position": None}
        written = keys.as_written(LOCAL)
        for number, name in enumerate(groups.members[group], 1):
            own = {"workload": keys.workload.for_device(name), "events": events.get(name, scenario.events)}
            local = written.for_node(name if groups.are_declared else LOCAL)
            if groups.are_declared:
                own |= {"devices": None, "helpers": 0, "nodes": {LOCAL: local.model_copy(update=placeless)}}
                own["uplink"] = scenario.effective_uplink
            if name != ONLY_DEVICE:
                own |= {"seed": derive_seed(scenario.seed, name), "node_seed": derive_seed(scenario.seed_of(), name)}
            position = local.fleet.of_member(number) if local.fleet else local.position
            plans.append(DevicePlan(name, group, keys.model_copy(update=own), position))
    return plans


def limited_stays(scenario: Scenario) -> dict[str, tuple[float, float]]:
    """The start and end time of each helper or device that exists for only a part of the run."""
    if not scenario.fleets():
        return {}
    stays = {name: stay_of(scenario.node(name).position) for name in scenario.helper_names()}
    stays |= {device.name: device.stay for device in plan_devices(scenario)}
    return {name: (stay.from_s, stay.to_s) for name, stay in stays.items() if stay != ALWAYS}


def _events_by_device(scenario: Scenario) -> dict[str, list[Event | RateEvent]]:
    """For each device that an event names: all the events, with `local` in the place of that name."""
    groups = scenario.groups()
    found: dict[str, list[Event | RateEvent]] = {}
    for index, event in scenario.node_events():
        for_local = event.model_copy(update={"node": LOCAL})
        if event.node in scenario.nodes:
            continue
        for device in groups.named(event.node):
            if device not in found:
                found[device] = list(scenario.events)
            found[device][index] = for_local
    return found
