"""Minimise an objective within bounds, for many fits at once."""
