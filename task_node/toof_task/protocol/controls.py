"""A user's changes during a run: pause, rate and policy."""

from collections import deque

from toof_shared.errors import suggest
from toof_shared.protocol.entries import Note
from toof_shared.protocol.messages import Control
from toof_task.policies.loading.building import BUILT_IN, LEARN_FROM_BITS
from toof_task.protocol.core import TaskCore
from toof_task.protocol.state import Change, RunState

_MAX_REQUEST_IDS = 256


class Controls:
    """Applies each request once, because a late repeat must not undo a later request."""

    def __init__(self, core: TaskCore) -> None:
        self.policy_names = list(dict.fromkeys([*(policy.name for policy in core.scenario.policies()), *BUILT_IN]))
        if not core.scenario.has_bits:
            frozen = {group.policy.name for group in core.scenario.by_group().values()}  # Or they would be refused.
            self.policy_names = [name for name in self.policy_names if name in frozen or name not in LEARN_FROM_BITS]
        self.switches = 0
        self._core = core
        self._applied_ids: deque[str] = deque(maxlen=_MAX_REQUEST_IDS)

    def apply(self, request: Control, now: float) -> str:
        """Applies a request, or returns why it cannot be applied."""
        if request.id and request.id in self._applied_ids:
            return ""
        if error := self._validation_error(request):
            return error
        self._applied_ids.append(request.id)
        core, ledger = self._core, self._core.ledger
        if request.policy is not None:
            self._switch(core.scenario.devices_to_change("policy", request.device), request.policy, now)
        if request.rate is not None:
            core.set_rates(dict.fromkeys(core.scenario.devices_to_change("rate", request.device), request.rate), now)
        if request.paused and not ledger.paused:
            core.log(Note(now, "paused"))
            core.change(Change.PAUSE, now)
        elif request.paused is False and ledger.paused:
            core.log(Note(now, "resumed"))
            core.change(Change.RESUME, now)
            core.arrivals.skip_overdue(now)
        return ""

    def _switch(self, devices: list[str], policy: str, now: float) -> None:
        ledger = self._core.ledger
        changed = [device for device in devices if ledger.devices[device].policy_name != policy]
        if changed:
            self.switches += 1
            self._core.set_policy(changed, policy, now)

    def _validation_error(self, request: Control) -> str:
        core = self._core
        if core.state in (RunState.STARTING, RunState.CANCELLED):
            return "the run has not started yet"
        if request.device is not None and not core.ledger.groups.named(request.device):
            return core.ledger.groups.unknown(request.device)
        if request.device is not None and request.paused is not None:
            return "only the whole run can be paused; leave out `device`"
        if request.policy in LEARN_FROM_BITS and request.policy not in self.policy_names:
            return f"policy {request.policy!r} learns only from bits, and `feedback: none` gives none"
        if request.policy is not None and request.policy not in self.policy_names:
            return f"unknown policy {request.policy!r:.80}; {suggest(request.policy, self.policy_names)}"
        if request.rate is not None and core.lockstep:
            return "a lockstep run goes as fast as messages flow, so it has no rate to change"
        if request.rate is not None and not core.scenario.devices_to_change("rate", request.device):
            whose = "this run's" if request.device is None else f"{request.device}'s"
            return f"{whose} tasks come from a trace or from its users, so it has no rate to change"
        if request.rate is not None and (refusal := core.scenario.refusal_of_rate(request.rate, request.device)):
            return refusal
        return "the run has ended" if core.state is RunState.ENDED else ""
