"""Compile a model, its parameters and the bins into expected counts and their derivatives."""
