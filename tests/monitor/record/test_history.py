from toof_monitor.record.history import POINTS, History
from toof_monitor.record.task_facts import Parts, TaskFacts
from toof_shared.protocol.entries import TaskEnd


def test_a_long_run_is_thinned_evenly_and_loses_no_task():
    history = History()
    for second in range(20_001):
        history.at(second).add(
            TaskFacts(node="a", happy=second % 2 == 0), TaskEnd(second, 1, "done", latency_s=0.1), Parts()
        )
    spans = [tally.span_s for tally in history.whole]
    assert len(history.whole) == len(history.recent) == POINTS
    assert sum(tally.bits for tally in history.whole) == 20_000
    assert max(spans) <= 2 * min(spans[:-2])
    assert History.load(history.dump()).total() == history.total()
