"""Reads measured traces from files as people have them. What is ambiguous is refused, never guessed."""
