"""What a server really carries: a curve shared by like datacenters, and each one's speed and delay on it."""
