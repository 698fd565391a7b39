"""The direct engine. Begin with `engine.py`."""
