"""A way for devices to learn from each other that their author may not have meant: a class's attribute, or a global."""

from collections.abc import Sequence

from toof_task.policies.loading.building import BUILT_IN
from toof_task.policies.loading.policy_globals import PolicyGlobals


class Watch:
    """The surroundings of one class's instances."""

    def __init__(self, policy: object) -> None:
        self._policy = policy
        self._before = PolicyGlobals(policy).digests()

    def changed(self) -> list[str]:
        now = PolicyGlobals(self._policy).digests()
        return sorted({name for (where, name), digest in now.items() if digest != self._before.get((where, name))})


def watch_shared(policies: Sequence[object]) -> list[Watch]:
    """One for each user's class that has several instances. One instance for all is meant to share."""
    instances: dict[str, dict[int, object]] = {}
    for policy in policies:
        if type(policy) not in BUILT_IN.values():
            instances.setdefault(type(policy).__qualname__, {})[id(policy)] = policy
    return [Watch(next(iter(each.values()))) for each in instances.values() if len(each) > 1]
