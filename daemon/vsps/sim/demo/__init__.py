"""A simulated fleet on MQTT, in real time."""
