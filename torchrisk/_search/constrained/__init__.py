"""A search under limits: the method of multipliers around any stages."""
