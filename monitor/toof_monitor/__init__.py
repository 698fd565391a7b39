"""The monitor: the referee, the record of a run, the HTTP API and the dashboard."""
