"""The protocol between nodes: messages, journal entries, their encoding and timing, and the roster of nodes."""
