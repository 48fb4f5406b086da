"""Brings reports from MQTT, scalers and Prometheus into the telemetry table."""
