"""What every service has in common: messages, scenarios, signals and the MQTT link."""
