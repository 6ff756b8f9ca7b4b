"""What users get back from a fit, a batch or a toy study."""
