"""Comparisons of policies over many seeds, and reports."""
