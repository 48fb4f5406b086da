"""A small real system on loopback, controlled by the daemon: `make proof`."""
