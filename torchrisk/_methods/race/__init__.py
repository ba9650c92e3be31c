"""The default search: a race between a descent and a population."""
