"""A run's record: scoring it, writing it, summing it, reading it and auditing it."""
