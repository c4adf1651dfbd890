"""A dictionary that grows: `rules` → `families` of terms → `screening` → an `offer`."""
