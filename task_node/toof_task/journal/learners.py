"""The policies of one run."""

from collections.abc import Callable

from toof_shared.model.scenario import Scenario
from toof_task.policies.guarded import GuardedPolicy, policy_for


class Learners:
    """Each is made when it is first needed. One that is switched back to still knows what it learned."""

    def __init__(self, scenario: Scenario, make_policy: Callable[[Scenario, str], GuardedPolicy] = policy_for) -> None:
        self._scenario = scenario
        self._make_policy = make_policy
        self._policies: dict[str, GuardedPolicy] = {}

    def __getitem__(self, name: str) -> GuardedPolicy:
        if name not in self._policies:
            self._policies[name] = self._make_policy(self._scenario, name)
        return self._policies[name]

    def in_ms(self) -> list[str]:
        """Those made so far whose scores are milliseconds."""
        return [name for name, policy in self._policies.items() if policy.scores_in_ms]

    def save(self) -> dict[str, str] | None:
        """None if any of them cannot be saved."""
        if not all(policy.can_save for policy in self._policies.values()):
            return None
        return {name: policy.save() for name, policy in self._policies.items()}

    def restore(self, saved: dict[str, str]) -> None:
        for name, state in saved.items():
            self[name].restore(state)
