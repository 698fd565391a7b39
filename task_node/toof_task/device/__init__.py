"""The parts of a device: what makes tasks, knows the nodes, asks the policy, and sends and repeats offers."""
