"""Per-bin value, slope, curvature and residual of each cost. Knows no model."""
