class Keeps:
    """It has no `state`, so its attributes are pickled, and with them our own types."""

    def __init__(self):
        self.seen = []

    def choose(self, nodes, features, context):
        self.seen.append(context)
        return 0

    def observe(self, outcome):
        self.seen.append(outcome)
