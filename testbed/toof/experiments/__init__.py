"""Comparisons of policies over many seeds, and reports."""

DEFAULT_SEEDS = 20
