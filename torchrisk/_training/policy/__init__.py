"""`PolicyGradient`: clipped policy updates with a critic, aimed at the risk of an episode."""
