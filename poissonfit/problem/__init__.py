"""A user's call as one checked Problem, or a sum of them."""
