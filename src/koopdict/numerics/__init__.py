"""What both jobs use: `least_squares`, `clusters`, and the blocks and `shards` of the data."""
