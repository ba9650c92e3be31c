"""Hedge one stock with 19 others, on 8,312 days of returns: python -m examples.hedge"""

import torch
from skfolio.datasets import load_sp500_dataset

import torchrisk as tr

BOUNDS = (-0.15, 0.15)


class Hedge(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.positions = torch.nn.Parameter(torch.zeros(19))

    def forward(self, returns):  # (N, 20) -> the day's loss, (N,)
        return -(returns[:, 0] + returns[:, 1:] @ self.positions)


def daily_returns():
    """A DataFrame, from the prices that ship with skfolio."""
    return load_sp500_dataset().pct_change().dropna()


if __name__ == "__main__":
    returns, cost, risk = daily_returns(), Hedge(), tr.CVaR(0.95)
    print(f"Unhedged CVaR of {returns.columns[0]}:", tr.evaluate(cost, returns, risk))
    print(tr.minimize(cost, returns, risk, bounds=BOUNDS, seed=0))
    for stock, position in zip(returns.columns[1:], cost.positions.tolist(), strict=True):
        print(f"{stock:5} {position:+.3f}")
