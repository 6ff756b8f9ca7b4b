"""Tests of a fit: goodness, limits, significance and Feldman-Cousins intervals."""
