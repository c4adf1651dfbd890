"""The room of reduction."""
