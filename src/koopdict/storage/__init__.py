"""The `model_file` (with `modules` and `plain`) and `checkpoints`, each one atomic `archive`."""
