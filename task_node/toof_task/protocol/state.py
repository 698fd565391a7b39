"""The states of a run, and the transitions between them."""

from enum import Enum, auto


class RunState(Enum):
    STARTING = auto()  # Waiting for the helpers.
    RUNNING = auto()
    PAUSED = auto()  # No tasks are generated; those under way go on.
    DRAINING = auto()  # The last task has been generated.
    STOPPING = auto()  # Asked to stop: it takes no more tasks of any kind.
    ENDED = auto()
    CANCELLED = auto()  # Asked to stop before it began.

    def after(self, change: "Change") -> "RunState":
        """A change that has no transition from this state leaves the state as it is."""
        return _TRANSITIONS.get(self, {}).get(change, self)


class Change(Enum):
    BEGIN = auto()
    PAUSE = auto()
    RESUME = auto()
    LAST_TASK = auto()
    STOP = auto()
    END = auto()


_TRANSITIONS = {
    RunState.STARTING: {Change.BEGIN: RunState.RUNNING, Change.STOP: RunState.CANCELLED, Change.END: RunState.ENDED},
    RunState.RUNNING: {
        Change.PAUSE: RunState.PAUSED,
        Change.LAST_TASK: RunState.DRAINING,
        Change.STOP: RunState.STOPPING,
    },
    RunState.PAUSED: {Change.RESUME: RunState.RUNNING, Change.STOP: RunState.STOPPING},
    RunState.DRAINING: {Change.STOP: RunState.STOPPING, Change.END: RunState.ENDED},
    RunState.STOPPING: {Change.END: RunState.ENDED},
}
