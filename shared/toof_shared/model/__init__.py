"""The rules of the simulated world that several packages share: signals, draws, channels, positions and features."""
