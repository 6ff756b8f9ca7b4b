"""Measurements of poissonfit against its peers. Run one with ``python -m benchmarks.<name>``."""
