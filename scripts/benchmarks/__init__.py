"""Each module has `rows()`: (case, target, measured, whether the target is met)."""
