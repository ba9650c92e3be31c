"""`Descent`: quasi-Newton steps on the sampled risk, backed by Search & Accelerate."""
