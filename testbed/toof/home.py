"""Where `toof up` keeps its broker's passwords: outside the run's folder, which people publish."""

import os
from pathlib import Path


def credentials_folder(monitor_port: int) -> Path:
    state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    return state / "toof" / f"credentials-{monitor_port}"
