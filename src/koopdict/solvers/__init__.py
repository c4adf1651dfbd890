"""Optimizers, the global search and term selection."""
