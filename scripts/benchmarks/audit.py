"""Random convex problems whose optimum a linear or a quadratic program gives."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, sparse

import torchrisk as tr

from .common import header, row

PROBLEMS = 1000
# A penalty magnifies the rounding of the variables, so each type has a stiffest that it resolves.
STIFFEST = {torch.float32: 1e3, torch.float64: 1e6}


@dataclass
class Convex:
    """The risk of a loss of `a @ z - b`, plus `weight` times a penalty on `c @ z - e`.

    The search sees `x = units * z`, and the cost times `scale`, plus `constant`.
    """

    loss: str
    penalty: str
    risk: tr.RiskMeasure
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    e: np.ndarray
    weight: float
    low: float
    high: float
    start: np.ndarray
    on_kink: bool
    units: np.ndarray
    scale: float
    constant: float
    dtype: torch.dtype

    @classmethod
    def random(cls, seed, most=200):
        rng = np.random.default_rng(seed)

        def pick(*options):
            return options[rng.integers(len(options))]

        d = round(2 * (most / 2) ** rng.random())
        n, dtype = 100 + 3 * d, pick(*STIFFEST)
        loss = pick("linear", "absolute", "square")
        risks = tr.Expectation(), tr.CVaR(0.9), tr.WorstCase(), tr.MeanCVaR(0.8, 0.5)
        risk = risks[0] if loss == "square" else pick(*risks)
        penalty = pick("none", "square") if loss == "square" else pick("none", "absolute", "hinge")
        low, high = pick(
            *[(-1, 1), (0, 1), (0, math.inf), (-math.inf, math.inf)][: 2 if loss == "linear" else 4]
        )
        # Inputs that share a few factors make narrow valleys.
        a = rng.normal(size=(n, d)) * 10 ** rng.uniform(-1.5, 0) + rng.normal(
            size=(n, 3)
        ) @ rng.normal(size=(3, d))
        a = (a + 0.2 * rng.normal(size=d)) / math.sqrt(d)
        b = a @ rng.normal(size=d) + 0.3 * rng.normal(size=n)
        inner = rng.uniform(0.2, 0.8, d)
        c = np.vstack([np.ones(d), rng.normal(size=(min(rng.integers(3), d - 2), d))]) / math.sqrt(
            d
        )
        on_kink = bool(rng.integers(2))
        start = inner if on_kink else pick(np.zeros(d), rng.uniform(0, 1, d))
        if on_kink and loss == "absolute":
            b[: d // 2] = a[: d // 2] @ start
        units = 10 ** rng.uniform(-6, 6, pick(1, d)) * np.ones(d)
        weight = STIFFEST[dtype] ** rng.random() * (penalty != "none")
        scale, constant = 10 ** rng.uniform(-6, 6), pick(0, 0, rng.normal() * 10)
        return cls(
            *(loss, penalty, risk, a, b, c, c @ inner, weight, low, high, start, on_kink),
            *(units, scale, constant, dtype),
        )

    def costs(self, z, scenarios):
        miss, outside = scenarios[:, :-1] @ z - scenarios[:, -1], self._c(z) @ z - self._e(z)
        shapes = {"absolute": torch.abs, "square": torch.square, "hinge": torch.relu}
        penalty = shapes.get(self.penalty, torch.abs)(outside).sum()
        return shapes.get(self.loss, torch.clone)(miss) + self.weight * penalty

    def _c(self, z):
        return torch.from_numpy(self.c).to(z.dtype)

    def _e(self, z):
        return torch.from_numpy(self.e).to(z.dtype)

    @property
    def scenarios(self):
        return torch.tensor(np.column_stack([self.a, self.b]))

    def exact(self, z):
        return float(self.risk(self.costs(torch.as_tensor(z).double(), self.scenarios)))

    def optimum(self):
        if self.loss == "square":
            root, n = math.sqrt(self.weight), math.sqrt(len(self.b))
            rows, sides = (
                np.vstack([self.a / n, root * self.c]),
                np.append(self.b / n, root * self.e),
            )
            return self.exact(optimize.lsq_linear(rows, sides, (self.low, self.high), "bvls").x)
        # The variables are z, each loss, each excess over the level, the level, and the penalties.
        (n, d), k, eye = self.a.shape, len(self.e), sparse.identity(len(self.b))
        blocks = [[self.a, -eye, None, None, None], [None, eye, -eye, -np.ones((n, 1)), None]]
        blocks.append([self.c, None, None, None, -sparse.identity(k)])
        sides = [self.b, np.zeros(n), self.e]
        if self.loss == "absolute":
            blocks.append([-self.a, -eye, None, None, None])
            sides.append(-self.b)
        if self.penalty == "absolute":
            blocks.append([-self.c, None, None, None, -sparse.identity(k)])
            sides.append(-self.e)
        worst = isinstance(self.risk, tr.WorstCase)
        share = getattr(self.risk, "weight", not isinstance(self.risk, tr.Expectation))
        tail = 1 if worst else n * (1 - getattr(self.risk, "alpha", 0))
        prices = [np.zeros(d), np.full(n, (1 - share) / n), np.full(n, share / tail), [share]]
        box = [(self.low, self.high)] * d + [(None, None)] * n + [(0, None)] * n + [(None, None)]
        found = optimize.linprog(
            np.concatenate([*prices, np.full(k, self.weight)]),
            sparse.bmat(
                [[b if b is None else sparse.csr_matrix(b) for b in line] for line in blocks]
            ),
            np.concatenate(sides),
            bounds=box + [(0, None)] * k,
        )
        return found.fun

    def solve(self, **options):
        """The result, and its excess over the optimum as a share of the fall from the start."""
        cost, bounds = _Scaled(self), (self.low * self.units, self.high * self.units)
        result = tr.minimize(cost, self.scenarios, self.risk, bounds=bounds, seed=0, **options)
        best, z = self.optimum(), cost.x.detach().double() / torch.tensor(self.units)
        first = self.exact(self.start)
        # A start that is the answer has no fall to measure by.
        return result, (self.exact(z) - best) / max(first - best, 1e-3 * abs(first))


class _Scaled(torch.nn.Module):
    def __init__(self, problem):
        super().__init__()
        self.problem, self.units = problem, torch.tensor(problem.units).to(problem.dtype)
        self.x = torch.nn.Parameter(torch.tensor(problem.start * problem.units).to(problem.dtype))

    def forward(self, p):
        return self.problem.scale * (
            self.problem.costs(self.x / self.units, p) + self.problem.constant
        )


def run(seeds=range(PROBLEMS)):
    found = [(problem, *problem.solve()) for problem in map(Convex.random, seeds)]
    groups = {
        "All": lambda p: True,
        "Over 50 variables": lambda p: len(p.start) > 50,
        "float32": lambda p: p.dtype == torch.float32,
        "Mixed units": lambda p: p.units.min() < p.units.max(),
        "A penalty over 100": lambda p: p.weight > 100,
        "Starting on a kink": lambda p: p.on_kink and p.loss != "square",
    }
    columns = "Within 0.1%", "`CONVERGED`", "Its worst excess"
    header("Problems", "Number", *columns)
    for name, belongs in groups.items():
        runs = [(result, excess) for problem, result, excess in found if belongs(problem)]
        converged = [excess for result, excess in runs if result.status is tr.Status.CONVERGED]
        near = np.mean([excess <= 1e-3 for _, excess in runs])
        shares = f"{near:.1%}", f"{len(converged) / len(runs):.1%}"
        row(name, len(runs), *shares, f"{max(converged):.2%}")
