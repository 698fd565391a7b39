"""What all services share: scenarios, the model, messages, warnings, file readers and the MQTT link."""
