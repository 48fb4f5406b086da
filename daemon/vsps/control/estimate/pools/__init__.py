"""What is learned of pools: the size of their servers, how often spot is lost, and what that risk is worth."""
