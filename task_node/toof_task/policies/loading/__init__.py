"""Makes policies from names and from users' code, guards their calls, and saves their states."""
