"""Hedge an option with pfhedge's network: python -m examples.deep_hedging [seconds]"""

import sys

import torch
from pfhedge.instruments import BrownianStock, EuropeanOption
from pfhedge.nn import BlackScholes, Hedger, MultiLayerPerceptron

import torchrisk as tr

INPUTS = ["log_moneyness", "time_to_maturity", "volatility", "prev_hedge"]


def option():
    return EuropeanOption(BrownianStock(cost=1e-4))


def paths(n):
    """A scenario is a path of the stock's price: (n, 21)."""
    simulated = option()
    simulated.simulate(n_paths=n)
    return simulated.underlier.spot


class Hedging(torch.nn.Module):
    """The seller's loss, in percent of the stock's price."""

    def __init__(self, model=None, inputs=INPUTS):
        super().__init__()
        self.option = option()
        self.hedger = Hedger(model or MultiLayerPerceptron(len(inputs)), inputs)

    def forward(self, spot):
        self.option.underlier.register_buffer("spot", spot)
        return -100 * self.hedger.compute_pl(self.option)


if __name__ == "__main__":
    cost, seconds = Hedging(), float(sys.argv[1]) if sys.argv[1:] else 20
    tr.minimize(cost, paths, tr.CVaR(0.95), time_limit=seconds, seed=0)
    # The two differ by less than two samples would, so both get the same paths.
    delta, fresh = BlackScholes(option()), paths(100_000)
    for name, hedge in ("network", cost), ("Black-Scholes delta", Hedging(delta, delta.inputs())):
        print(f"CVaR(0.95) on fresh paths, {name}:", tr.evaluate(hedge, fresh, tr.CVaR(0.95)))
