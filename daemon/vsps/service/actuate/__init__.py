"""Everything that writes: the broker, scalers, routers and the state file."""
