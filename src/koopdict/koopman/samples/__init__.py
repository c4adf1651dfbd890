"""The room of samples."""
