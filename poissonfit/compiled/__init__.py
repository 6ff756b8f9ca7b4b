"""The compiled back end: model, derivatives and statistic as one vectorised kernel."""
