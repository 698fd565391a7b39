"""One access table, and the two brokers configured from it."""
