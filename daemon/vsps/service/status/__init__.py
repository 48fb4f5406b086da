"""What the daemon shows of itself: HTTP, metrics and the page."""
