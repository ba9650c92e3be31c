"""A sampler or a cost as a function of standard normal numbers, by answering its random calls."""
