"""What commands print or write."""
