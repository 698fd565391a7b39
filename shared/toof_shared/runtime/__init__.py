"""What joins a node to a network and a wall clock."""
