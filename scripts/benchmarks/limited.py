"""Problems with limits whose answers are known."""

import numpy as np
import torch
from scipy import optimize, sparse, stats

import torchrisk as tr

# Rockafellar and Uryasev (2000): monthly returns of shares, bonds and small companies' shares.
MEANS = np.array([0.0101110, 0.0043532, 0.0137058])
COVARIANCE = np.array(
    [
        [0.00324625, 0.00022983, 0.00420395],
        [0.00022983, 0.00049937, 0.00019247],
        [0.00420395, 0.00019247, 0.00764097],
    ]
)
LEAST_RETURN = 0.011
# Hong, Yang and Zhang (2011): the greatest sum, with all ten rows at most 100 nine times in ten.
JOINT_OPTIMUM = 100 / np.sqrt(stats.chi2.ppf(0.9**0.1, 10))


class Portfolio(torch.nn.Module):
    """A day's loss."""

    def __init__(self, assets):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.full((assets,), 1 / assets))

    def forward(self, returns):
        return -(returns @ self.weights)


def budget(assets):
    return tr.LinearLimit("weights", np.ones(assets), 1, 1)


def instruments(n, seed):
    return np.random.default_rng(seed).multivariate_normal(MEANS, COVARIANCE, n)


def least_cvar(returns, alpha, **options):
    """The three instruments: the least CVaR that has the least return."""
    limits = [budget(3), tr.LinearLimit("weights", MEANS, LEAST_RETURN, None)]
    risk = tr.CVaR(alpha)
    return tr.minimize(Portfolio(3), returns, risk, bounds=(0, 1), limits=limits, **options)


def best_return(returns, at_most, **options):
    """The least mean loss under a limit on CVaR(0.95), with a tenth at most in each asset."""
    assets = returns.shape[1]
    limits = [tr.Limit("cost", tr.CVaR(0.95), at_most), budget(assets)]
    cost, risk = Portfolio(assets), tr.Expectation()
    return tr.minimize(cost, returns, risk, bounds=(0, 0.1), limits=limits, **options)


def highs(returns, alpha, at_most=None, **options):
    """The linear program of `least_cvar`, or given `at_most`, of `best_return`."""
    n, d = returns.shape
    cvar = np.concatenate([np.zeros(d), [1], np.full(n, 1 / ((1 - alpha) * n))])
    loss = np.concatenate([-(returns.mean(0) if at_most else MEANS), np.zeros(n + 1)])
    objective, row, side = (loss, cvar, at_most) if at_most else (cvar, loss, -LEAST_RETURN)
    tails = sparse.hstack([-returns, -np.ones((n, 1)), -sparse.identity(n)])
    return optimize.linprog(
        objective,
        sparse.vstack([tails, row[None]], format="csc"),
        np.append(np.zeros(n), side),
        (np.arange(n + d + 1) < d)[None],
        [1],
        [(0, 0.1 if at_most else 1)] * d + [(None, None)] + [(0, None)] * n,
        **options,
    )


def best_return_by_cuts(returns, at_most):
    """The optimum of `best_return` by cutting planes, for more scenarios than `highs` can take."""
    (n, d), cuts = returns.shape, []
    while True:
        rows = (np.array(cuts), [at_most] * len(cuts)) if cuts else (None, None)
        found = optimize.linprog(-returns.mean(0), *rows, np.ones((1, d)), [1], (0, 0.1))
        cuts.append(-returns[np.argpartition(returns @ found.x, n // 20)[: n // 20]].mean(0))
        if cuts[-1] @ found.x <= at_most * (1 + 1e-5):
            return found.fun


class Joint(torch.nn.Module):
    """Minus the sum of ten variables, and the highest of ten random weighted sums of squares."""

    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(10))

    def forward(self, z):
        return {"cost": -self.x.sum().expand(len(z)), "load": (z**2 @ self.x**2).amax(1)}

    @staticmethod
    def draw(n):
        return torch.randn(n, 10, 10)


def joint(scenarios, confidence=None, **options):
    limit = tr.Limit("load", tr.VaR(0.9), 100, confidence=confidence)
    risk = tr.Expectation()
    return tr.minimize(Joint(), scenarios, risk, bounds=(0, None), limits=[limit], **options)


class Loading(torch.nn.Module):
    """Carry as much as a normal load allows. Its true chance of an overload has a closed form."""

    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(3))

    def forward(self, load):
        return {"cost": -self.x.sum().expand(len(load)), "load": load @ self.x}

    @staticmethod
    def draw(n):
        return 1 + torch.randn(n, 3) * torch.tensor([0.3, 0.5, 0.8])

    @staticmethod
    def true_risk(x, risk):
        """VaR or CVaR of the load at `(3,)`."""
        z = stats.norm.ppf(risk.alpha)
        factor = z if isinstance(risk, tr.VaR) else stats.norm.pdf(z) / (1 - risk.alpha)
        return float(x.sum() + factor * (x * torch.tensor([0.3, 0.5, 0.8])).norm())

    @classmethod
    def optimum(cls, risk):
        """The least cost with that risk at most 1. Each variable goes as its inverse variance."""
        x = torch.tensor([0.3, 0.5, 0.8]) ** -2
        return -float(x.sum()) / cls.true_risk(x, risk)


def loading(scenarios, risk, confidence, **options):
    limit = tr.Limit("load", risk, 1, confidence=confidence)
    cost, mean = Loading(), tr.Expectation()
    return tr.minimize(cost, scenarios, mean, bounds=(0, None), limits=[limit], **options)
