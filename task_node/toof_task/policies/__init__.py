"""The policies, one in each file or folder. `loading/` makes them from names and from users' code."""
