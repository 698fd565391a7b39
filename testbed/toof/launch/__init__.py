"""Starts the services as processes, and hosts the task node in its process."""
