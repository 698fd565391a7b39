"""What the nodes say to each other and when, and who is there."""
