"""A scenario's keys, and the checks of their values."""
