"""Risk measures, the tail statistics under them, and their confidence intervals."""
