"""Find start values from the data, and the lowest minimum from poor ones."""
