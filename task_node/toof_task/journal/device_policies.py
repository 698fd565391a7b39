"""The policies of one run."""

from collections.abc import Callable
from pathlib import Path

from toof_shared.errors import warn
from toof_shared.model.devices import plan_devices
from toof_shared.scenario.scenario import Scenario
from toof_shared.warnings.run import shared_variables
from toof_task.policies.base import Policy
from toof_task.policies.loading import saving
from toof_task.policies.loading.building import BUILT_IN
from toof_task.policies.loading.factory import PolicyFactory, PolicySources
from toof_task.policies.loading.guarded import GuardedPolicy
from toof_task.policies.loading.policy_globals import SharingWatch


class DevicePolicies:
    """A policy is made when it is first needed. It is kept after a switch, with all that it has learned."""

    def __init__(
        self,
        scenario: Scenario,
        sources: PolicySources | None = None,
        *,
        may_be_saved: bool = False,
        oracle_for: Callable[[str], Policy] | None = None,
    ) -> None:
        """The scenario's policies are made at once, so that a bad one is reported before anything starts."""
        self._scenario = scenario
        self.plans = {plan.name: plan for plan in plan_devices(scenario)}
        self._factory = PolicyFactory(scenario, sources or {}, may_be_saved=may_be_saved, oracle_for=oracle_for)
        self._policies: dict[tuple[str, str], GuardedPolicy] = {}
        self.own = {device: self.of(device, plan.scenario.policy.name) for device, plan in self.plans.items()}
        instances = [policy.inner for policy in self.own.values()]
        self._sharing = SharingWatch([each for each in instances if type(each) not in BUILT_IN.values()])

    def warn_of_sharing(self) -> None:
        """Call it after a run. It warns if the devices' policies have changed a variable that they share."""
        warn(*shared_variables(self._sharing.changed()).values())

    def of(self, device: str, name: str) -> GuardedPolicy:
        policy = self._policies.get((device, name))
        if policy is None:
            policy = self._policies[device, name] = self._factory.make(self.plans[device], name)
        return policy

    def in_ms(self) -> list[str]:
        """The names of the policies made so far whose scores are milliseconds."""
        return list(dict.fromkeys(name for (_, name), policy in self._policies.items() if policy.scores_in_ms))

    def save(self) -> dict[str, dict[str, str]] | None:
        """For a snapshot, by device and name. None if any of them cannot be saved."""
        if not all(policy.can_save for policy in self._policies.values()):
            return None
        saved: dict[str, dict[str, str]] = {}
        # An instance that serves several devices is saved once.
        for device, name in {id(policy.inner): key for key, policy in self._policies.items()}.values():
            saved.setdefault(device, {})[name] = self._policies[device, name].save()
        return saved

    def restore(self, saved: dict[str, dict[str, str]]) -> None:
        for device, states in saved.items():
            for name, state in states.items():
                self.of(device, name).restore(state)

    def save_to(self, path: Path) -> None:
        """Writes the states of the scenario's policies, as `start_from` reads them."""
        instances = {id(policy.inner): policy.inner for policy in self.own.values()}
        states = {key: saving.state_of(each, self._factory.untrained[key], path) for key, each in instances.items()}
        saved = next(iter(states.values()))
        if len(states) > 1:
            by_device = {
                device: states[id(policy.inner)] | {"group": self.plans[device].group}
                for device, policy in self.own.items()
            }
            saved = {"format": saving.BY_DEVICE, "devices": by_device}
        saving.write(path, saved, self._scenario.resolved()["features"])
