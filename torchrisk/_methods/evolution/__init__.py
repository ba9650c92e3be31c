"""`Evolution`: an evolution strategy on shared minibatches, which needs no gradient.

The search distribution is adapted as in MA-ES (Beyer and Sendhoff, 2017), from mirrored samples.
"""
