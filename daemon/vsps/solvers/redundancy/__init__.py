"""Plans that survive the loss of one datacenter."""
