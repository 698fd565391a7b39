"""The model of the devices. Nothing here depends on messages, journal entries or a clock."""
