"""A container's health check tests for a file, which is far cheaper than starting Python."""

import os
from pathlib import Path


def set_healthy(healthy: bool) -> None:
    if name := os.environ.get("TOOF_HEALTH_FILE"):
        if healthy:
            Path(name).touch()
        else:
            Path(name).unlink(missing_ok=True)
