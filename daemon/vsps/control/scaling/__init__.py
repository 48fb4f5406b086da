"""Stage 6: how many servers each datacenter gets."""
