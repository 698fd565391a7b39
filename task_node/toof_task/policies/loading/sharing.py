"""A way for devices to learn from each other that their author may not have meant: a class's attribute, or a global."""

from collections.abc import Sequence

from toof_shared.errors import some_of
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


def caution(variables: Sequence[str]) -> str:
    return (
        f"every device's policy shares {some_of(variables)}, which changed in the run; if they decide by that, the "
        "devices have a channel that real ones lack. Keep it on `self`, or give one instance to pool learning"
    )
