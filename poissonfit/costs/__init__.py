"""What users hand to Minuit, and add together."""
