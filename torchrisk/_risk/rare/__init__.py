"""Rare chances of an output that is a function of standard normal numbers."""
