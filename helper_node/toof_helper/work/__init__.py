"""Real work: the processes that run a handler or use real processor time, and the calls to a service."""
