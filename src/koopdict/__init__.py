"""Learn a dynamical system from data, together with its dictionary."""
