"""The task node: it makes tasks, chooses a node for each, and learns from the bits."""
