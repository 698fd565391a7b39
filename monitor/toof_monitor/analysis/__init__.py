"""What the dashboard and the report work out from a record, whether or not its run has ended."""
