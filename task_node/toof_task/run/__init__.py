"""One run: its states, the core that joins the parts, and the clocks and controls that drive it."""
