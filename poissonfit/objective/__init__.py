"""Data, statistic and prediction together: what every solver and interval sees."""
