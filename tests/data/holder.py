"""A user's policy that holds built-in ones, so that its saved state is a pickle of theirs."""


class Holder:
    def __init__(self):
        self.held = {}

    def choose(self, nodes, features):
        return 0
