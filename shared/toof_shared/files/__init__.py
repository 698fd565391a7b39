"""Reading and writing files: text, YAML, traces, SQLite stores and users' code."""
