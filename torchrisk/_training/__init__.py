"""Training on minibatches: one loop, one goal, and a learner for each kind of cost."""
