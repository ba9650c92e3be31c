"""A race between a descent and a population."""
