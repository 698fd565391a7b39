"""A node's messages: offers, bits, results and statuses, and the link that they cross."""
