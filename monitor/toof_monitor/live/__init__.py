"""The monitor while a run goes on: what it hears, what it asks of nodes, and what it shows."""
