"""Makes the policies of one run's devices, as its scenario asks."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from toof_shared.errors import InputError
from toof_shared.files import global_generators
from toof_shared.memo import Memo
from toof_shared.model.devices import DevicePlan
from toof_shared.model.draws import derive_seed
from toof_shared.scenario.group_spec import TRAINING
from toof_shared.scenario.scenario import Scenario
from toof_task.policies.base import Policy, RunAware
from toof_task.policies.loading.building import BUILT_IN, OPTIMAL, build, find_source, parameters_of, take_option
from toof_task.policies.loading.guarded import GuardedPolicy
from toof_task.policies.loading.saved_states import SavedStates
from toof_task.policies.loading.saving import Untrained

TOP_LEVEL = ""

# The classes and instances that a program has given in place of names: by group, and under `TOP_LEVEL`.
PolicySources = Mapping[str, Any]


class PolicyFactory:
    """A name or a class gives each device a policy of its own, with its own seed. An instance serves them all."""

    def __init__(
        self,
        scenario: Scenario,
        sources: PolicySources,
        *,
        may_be_saved: bool,
        oracle_for: Callable[[str], Policy] | None = None,
    ) -> None:
        """`oracle_for(device)` is the policy `optimal`, which only a simulator can provide."""
        self.untrained: dict[int, Untrained] = {}  # By the id of each policy, if it may be saved.
        self._scenario, self._sources = scenario, sources
        self._may_be_saved, self._oracle_for = may_be_saved, oracle_for
        self._groups, self._nodes = scenario.by_group(), scenario.node_names()
        self._following = set(scenario.groups_without_own("policy"))
        self._found: dict[tuple[str, int], Any] = {}
        self._made: dict[int, Policy] = {}
        self._states_in = Memo[str, SavedStates](lambda path: SavedStates(Path(path), scenario))

    def make(self, device: DevicePlan, name: str) -> GuardedPolicy:
        """The policy of that name for this device."""
        options, source = self._as_given(device.group, name)
        # The scenario's own seed would let a policy work out the true weights.
        seed = derive_seed(device.scenario.seed, "policy") % 2**32
        if name == OPTIMAL and self._oracle_for:
            source = self._oracle_for(device.name)
        else:
            source = self._find(name, source, seed)
        own_start = take_option("start_from", options, source)
        inherited = self._inherited(device.group, name, source)
        frozen = take_option("frozen", options, source)
        frozen = inherited.get("frozen") if frozen is None else frozen
        if frozen not in (None, True, False):
            raise InputError(f"policy.frozen: expected true or false, got {frozen!r:.60}")
        policy = build(source, name, {"seed": seed, "radius": self._scenario.weight_norm}, options)
        if id(policy) not in self._made:
            self._made[id(policy)] = policy
            if isinstance(policy, RunAware):
                policy.begin_run(self._nodes)
            if self._may_be_saved:
                self.untrained[id(policy)] = Untrained(policy)
            if own_start is not None:
                self._states_in[str(own_start)].load(policy, device)
            elif "start_from" in inherited:
                self._states_in[str(inherited["start_from"])].load_if_held(policy, device)
        guarded = GuardedPolicy(name, policy, frozen=bool(frozen))
        if guarded.learns and not guarded.observes and not self._scenario.has_bits:
            raise InputError(
                f"policy {name!r} learns only from bits, and `feedback: none` gives none; choose another policy, "
                "such as `fastest`"
            )
        return guarded

    def _as_given(self, group: str, name: str) -> tuple[dict[str, Any], Any]:
        """A policy's options and source. After a switch, they come from any place where the scenario names it."""
        for each in (group, *self._groups):
            if self._groups[each].policy.name == name:
                return self._groups[each].policy.options, self._sources.get(
                    TOP_LEVEL if each in self._following else each
                )
        return (self._scenario.policy.options if name == self._scenario.policy.name else {}), None

    def _inherited(self, group: str, name: str, source: Any) -> dict[str, Any]:
        """A run is started from a file, or frozen, as a whole: also in the groups that name their own policy."""
        if group in self._following or name != self._groups[group].policy.name:
            return {}
        options = self._scenario.policy.options
        return {
            key: options[key] for key in TRAINING if options.get(key) is not None and key not in parameters_of(source)
        }

    def _find(self, name: str, source: Any, seed: int) -> Any:
        """A user's file is run once, however many devices it is for, as a notebook's cell would be."""
        if source is None and name in BUILT_IN:
            return BUILT_IN[name]
        key = name, id(source)
        if key not in self._found:
            # Seed before the file runs, as it may draw. Seed again after, as a library's first import may draw too.
            global_generators.seed_all(seed)
            self._found[key] = find_source(name, fresh=True) if source is None else source
            global_generators.seed_all(seed)
        return self._found[key]
