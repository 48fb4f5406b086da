"""Files and payloads to validated values."""
