"""The running times of a node whose tasks do not take cycles ÷ speed: it does real work, or has a `running_time`."""

from toof_helper.model.queue import Job
from toof_shared.model.draws import Draws
from toof_shared.model.line_fit import LineFit
from toof_shared.scenario.node_spec import RunningTime
from toof_shared.scenario.signal_specs import Draw


class RunningTimes:
    """The node knows only the times that it has measured. All times here are those at a `slowdown` of 1."""

    def __init__(self, spec: RunningTime | None, draws: Draws) -> None:
        """`spec` is None for real work."""
        self._spec, self._draws = spec, draws
        self._measured = LineFit()

    def draw_s(self, task: int, size_kb: float) -> float | None:
        """The task's true time, or None for real work. It follows from the task's number, under any policy."""
        spec = self._spec
        if spec is None:
            return None
        spread = spec.spread
        if isinstance(spread, Draw):
            (spread,) = spread.values([self._draws.at(task)], whole=False)
        assert isinstance(spread, float)
        return (spec.base_s + spec.per_kb_s * size_kb) * spread

    def expected_s(self, size_kb: float) -> float:
        """It is 0 until the first task has ended, so that an untried node is not shunned for a guess."""
        return self._measured.at(size_kb)

    def measure(self, job: Job, slowdown: float) -> None:
        """A task that failed or was dropped shows only that it needed at least this long."""
        ran_s = (job.finished_s - job.started_s) / slowdown
        if not job.error or ran_s > self.expected_s(job.size_kb):
            self._measured.add(job.size_kb, ran_s)
