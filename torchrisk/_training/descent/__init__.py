"""`StochasticDescent`: preconditioned steps on fresh minibatches, with no rate to tune."""
