"""Parts that several built-in policies share."""
