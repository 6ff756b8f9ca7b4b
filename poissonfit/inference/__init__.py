"""Covariance, verification and intervals."""
