"""Every interval of the protocol, in seconds. docs/reference/protocol.md states those that a helper can see."""

from toof_shared.limits import MAX_AMOUNT

# Presence.
HEARTBEAT_S = 1.0  # The longest gap between a helper's statuses, and between its reports.
SILENT_S = 2.5  # Two missed heartbeats and a margin.
WAITING_STATUS_S = 0.25  # Between statuses while the run's time does not follow the wall clock.
BEACON_S = 0.5
STARTING_BEACON_S = 0.1
PROMPT_BEACON_S = 0.05  # For a helper that does not know of this run yet.
REJOIN_S = 1.5 * HEARTBEAT_S  # How long a restarted task node waits for its helpers.
LATE_S = 0.05  # A task node that wakes up later than this was not reading messages meanwhile.

# Offers.
REPEAT_FOR_BIT_S = 0.5
REPEAT_FOR_RESULT_S = 2.0
GIVE_UP_ON_BIT_S = 10.0
ENERGY_REPORT_S = 2.0  # How long after a task was dropped its node may still report the energy spent.
CATCH_UP_S = 1.0  # A generator that is further behind does not catch up, which would flood the helpers.

# Transfers of large payloads.
QUEUEING_S = 0.25  # How long a sender lets its chunks wait on the link, and so the small messages behind them.
PROBE_TRANSFER_S = 0.5
GIVE_UP_ON_TRANSFER_S = 10.0  # With no progress.
FORGET_TRANSFER_S = 15.0  # With no progress, at the receiver.

# Requests: a lockstep round, a batch of the journal, an injection, a control or a submission.
REPEAT_REQUEST_S = 0.5
GIVE_UP_ON_REQUEST_S = 3.0  # For requests that a user is waiting for.
GIVE_UP_ON_STEP_S = 10.0
NEVER_S = MAX_AMOUNT  # The latest time that a message can hold.

# The journal and the record.
GATHER_BATCH_S = 0.2
HURRIED_BATCH_S = 0.02  # When a user is waiting for a result.
MISMATCHED_CURSOR_S = 10.0  # A stray or overtaken cursor would not go on that long.
UNRECORDED_S = 10.0  # A batch that has gone unanswered for so long is worth a warning.
MONITOR_REST_S = 0.05  # Between reads from the socket. The monitor takes no timestamps, so no figure changes.
TALLY_S = 5.0
SAMPLE_S = 1.0  # Between samples of the nodes.
SNAPSHOT_S = 5.0
COMMIT_S = 1.0

# Stopping.
DRAIN_S = 3.0  # For the tasks under way.
HAND_OVER_S = 3.0  # After that, for the monitor to store the end.

# The connection.
KEEPALIVE_S = 3
FIRST_RECONNECT_S = 0.05
LONGEST_RECONNECT_S = 1.0
