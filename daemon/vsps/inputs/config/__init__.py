"""The config file and its schema."""
