"""A module as a function of candidates and scenarios.

Only this layer knows about `vmap`, chunks, compilation and process groups.
"""
