"""The search methods, and the line search that they share."""
