"""The world of a run: the scenario, its signals, random draws, features and injections."""
