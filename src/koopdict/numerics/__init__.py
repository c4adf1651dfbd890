"""What both jobs use: `least_squares`, `clusters`, `threads`, and the `shards` of the data."""
