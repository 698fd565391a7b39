"""The task node: it generates tasks, chooses a node for each, and learns from the bits."""
