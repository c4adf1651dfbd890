"""Figures, TensorBoard panels and the report of a run."""
