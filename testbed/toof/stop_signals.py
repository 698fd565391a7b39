"""The signals that ask a command to stop."""

import signal


def stop_signals() -> list[signal.Signals]:
    """The stop signals that this system has. SIGHUP is left out if it is already ignored, as under `nohup`."""
    names = ["SIGINT", "SIGTERM", "SIGBREAK"]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
        names.append("SIGHUP")
    return [getattr(signal, name) for name in names if hasattr(signal, name)]
