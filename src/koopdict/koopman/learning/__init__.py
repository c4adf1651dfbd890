"""The room of learning."""
