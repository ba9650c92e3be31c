"""Programs to copy. The tests and benchmarks import their problems from here."""
