"""The room of spectrum."""
