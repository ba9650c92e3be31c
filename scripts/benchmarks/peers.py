"""The methods that torchrisk is compared with.

A training peer runs for `seconds`, and passes `report` its answer so far, as flat parameters.
"""

import contextlib
import time

import numpy as np
import torch
from scipy import optimize, sparse
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from examples import crater

ADAM_RATES = (0.003, 0.01, 0.03)
ADAM_BATCH = 256


class OutOfTime(Exception):
    pass


def flat(module):
    return parameters_to_vector(module.parameters()).detach().clone()


def load(module, x):
    vector_to_parameters(torch.as_tensor(x).to(flat(module)).clone(), module.parameters())


def adam(module, data, risk, seconds, report, rate):
    """Minibatch risk, with the gradient clipped and the rate decayed to zero on a cosine."""
    optimiser, start = torch.optim.Adam(module.parameters(), rate), time.perf_counter()
    while (used := (time.perf_counter() - start) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = rate * (1 + np.cos(np.pi * used)) / 2
        optimiser.zero_grad()
        risk(module(data[torch.randint(len(data), (ADAM_BATCH,))])).backward()
        if torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0).isfinite():
            optimiser.step()
        report(flat(module))


def lbfgsb(module, data, risk, seconds, report, bounds=None, options=None):
    """SciPy's L-BFGS-B on the sampled risk. By default only the time limit or a failure ends it."""
    start, best = time.perf_counter(), np.inf
    parameters = list(module.parameters())

    def value_and_gradient(x):
        nonlocal best
        if time.perf_counter() - start > seconds:
            raise OutOfTime
        vector_to_parameters(torch.tensor(x, dtype=parameters[0].dtype), parameters)
        value = risk(module(data))
        gradient = parameters_to_vector(torch.autograd.grad(value, parameters))
        if value.item() < best:
            best = value.item()
            report(x.copy())
        return value.item(), gradient.double().numpy()

    x = flat(module).double().numpy()
    options = (
        {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6} if options is None else options
    )
    box = None if bounds is None else [bounds] * len(x)
    with contextlib.suppress(OutOfTime):
        optimize.minimize(
            value_and_gradient, x, jac=True, method="L-BFGS-B", bounds=box, options=options
        )


def cma_es(module, data, risk, seconds, report):
    """The `cma` package in its diagonal mode, with each generation one pass on a minibatch."""
    import cma

    start, x = time.perf_counter(), flat(module)
    names, parameters = zip(*module.named_parameters(), strict=True)

    def costs(point, batch):
        parts = point.split([p.numel() for p in parameters])
        given = {n: t.view(p.shape) for n, t, p in zip(names, parts, parameters, strict=True)}
        return torch.func.functional_call(module, given, (batch,))

    seed = int(torch.randint(1, 2**30, ()))
    options = {"CMA_diagonal": True, "seed": seed, "verbose": -9, "verb_log": 0}
    strategy = cma.CMAEvolutionStrategy(x.double().numpy(), 0.2, options)
    while time.perf_counter() - start < seconds:
        points = strategy.ask()
        batch = data[torch.randint(len(data), (ADAM_BATCH,))]
        with torch.no_grad():
            values = risk(torch.vmap(costs, (0, None))(torch.tensor(np.array(points)).to(x), batch))
        strategy.tell(points, values.nan_to_num(1e30, 1e30).tolist())
        report(strategy.mean.copy())


def highs_hedge(returns, alpha, bounds, seconds=np.inf):
    """The least CVaR of the hedge, from the Rockafellar-Uryasev linear program. None if late."""
    n, d = returns.shape[0], returns.shape[1] - 1
    objective = np.concatenate([np.zeros(d), [1], np.full(n, 1 / ((1 - alpha) * n))])
    rows = sparse.hstack([-returns[:, 1:], -np.ones((n, 1)), -sparse.identity(n)], format="csc")
    box = [bounds] * d + [(None, None)] + [(0, None)] * n
    found = optimize.linprog(
        objective, rows, returns[:, 0], bounds=box, options={"time_limit": seconds}
    )
    return found.fun if found.success else None


def mizograd_crater(x, scenarios, n_design):
    """The author's package at its defaults, with a hand-written gradient. Returns its solution."""
    from mizoGrad import StochasticGradOptimizer, dicGradDefault

    centre = np.array(crater.CENTRE)

    def cost(x, p):
        offset, miss = x - centre, p - 1
        phi = offset @ offset
        return phi + 50 * (miss @ miss) * np.exp(-0.5 * phi)

    def gradient(x, p):
        offset, miss = x - centre, p - 1
        return (2 - 50 * (miss @ miss) * np.exp(-0.5 * (offset @ offset))) * offset

    low, high = (np.full(6, float(side)) for side in crater.BOUNDS)
    settings = dicGradDefault | {"f": cost, "g": gradient, "nx": 6, "xmin": low, "xmax": high}
    solver = StochasticGradOptimizer(settings, key="p", realizations=scenarios, nDesign=n_design)
    return solver.solve(x, {}, criterion="cvar")["xopt"]


class IpoptCart:
    """The cart's MPC problem in Rockafellar-Uryasev form, warm-started in primal and duals."""

    def __init__(self, scenarios, alpha, horizon):
        import casadi as ca

        n, self._horizon = len(scenarios), horizon
        plan, state, plant = ca.SX.sym("u", horizon), ca.SX.sym("x", 2), ca.SX.sym("p", 2)
        x, v, cost = state[0], state[1], 0
        for u in ca.vertsplit(plan):
            cost += x**2 + 0.05 * u**2 + 200 * ca.fmax(x - 0.1, 0) ** 2
            v = v + 0.1 * (2 * u + plant[1] - 0.1 * v) / plant[0]
            x = x + 0.1 * v
        each = ca.Function("cost", [plan, state, plant], [cost]).map(n)
        level, excess = ca.SX.sym("eta"), ca.SX.sym("s", n)
        problem = {
            "x": ca.vertcat(plan, level, excess),
            "p": state,
            "f": level + ca.sum1(excess) / ((1 - alpha) * n),
            "g": each(plan, state, scenarios[:, :2].double().numpy().T).T - level - excess,
        }
        options = {"print_level": 0, "sb": "yes", "warm_start_init_point": "yes", "tol": 1e-6}
        self._solver = ca.nlpsol("mpc", "ipopt", problem, {"print_time": False, "ipopt": options})
        self._limits = {
            "lbx": [-1] * horizon + [-np.inf] + [0] * n,
            "ubx": [1] * horizon + [np.inf] * (n + 1),
            "ubg": 0,
        }
        self._start = {}

    def step(self, state):
        """The optimal CVaR from this state."""
        found = self._solver(p=state.tolist(), **self._limits, **self._start)
        if not self._solver.stats()["success"]:
            raise RuntimeError(f"IPOPT failed: {self._solver.stats()['return_status']}")
        self._start = {f"{name}0": found[name].full().ravel() for name in ("x", "lam_x", "lam_g")}
        for name in ("x0", "lam_x0"):
            self._start[name][: self._horizon - 1] = self._start[name][1 : self._horizon].copy()
        return float(found["f"])


class KalmanFilter:
    """The textbook filter for x' = A x + B u, y = C x. NaN marks a missing measurement."""

    def __init__(self, a, b, c, process, noise, mean, covariance):
        self._model, self._mean, self._covariance = (a, b, c, process, noise), mean, covariance
        self._started = False

    def step(self, measurement, action):
        (a, b, c, process, noise), x, p = self._model, self._mean, self._covariance
        if self._started:
            x, p = a @ x + b @ action, a @ p @ a.T + process
        known = ~measurement.isnan()
        c, noise = c[known], noise[known][:, known]
        gain = p @ c.T @ torch.linalg.inv(c @ p @ c.T + noise)
        self._mean, self._covariance = x + gain @ (measurement[known] - c @ x), p - gain @ c @ p
        self._started = True
        return self._mean
