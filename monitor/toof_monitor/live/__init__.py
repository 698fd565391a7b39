"""The monitor during a run: the messages that it receives, its requests to nodes, and what it shows."""
