from toof_monitor.record.history import POINTS, History
from toof_shared.model.task_row import TaskRow


def test_a_long_run_is_thinned_evenly_and_loses_no_task():
    history = History()
    for second in range(20_001):
        history.at(second).add(
            TaskRow(task=1, time_s=0, node="a", happy=second % 2 == 0, outcome="done", latency_s=0.1)
        )
    spans = [tally.span_s for tally in history.whole]
    assert len(history.whole) == len(history.recent) == POINTS
    assert sum(tally.counts["happy_rate"] for tally in history.whole) == 20_000
    assert max(spans) <= 2 * min(spans[:-2])
    assert History.load(history.dump()).total() == history.total()
