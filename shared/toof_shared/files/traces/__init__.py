"""Reads measured traces from files in common formats. What is ambiguous is refused, never guessed."""
