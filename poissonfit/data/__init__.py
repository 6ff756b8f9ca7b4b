"""Turn what users bring into validated float64 arrays, once."""
