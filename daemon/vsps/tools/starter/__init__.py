"""What `vsps init` writes."""
