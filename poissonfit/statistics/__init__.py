"""Each cost's value, slope, curvature and residual in one bin. Knows no data and no model."""
