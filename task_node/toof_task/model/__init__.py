"""What is simulated of the devices. Nothing here knows a message, a journal entry or a clock."""
