"""Pure array functions: moments, scores, least squares, derivatives."""
