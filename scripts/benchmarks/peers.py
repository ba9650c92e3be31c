"""The methods that torchrisk is compared with."""

import contextlib
import time

import numpy as np
import torch
from scipy import optimize, sparse
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from examples import crater

ADAM_BATCH = 256


class OutOfTime(Exception):
    pass


def flat(module):
    return parameters_to_vector(module.parameters()).detach().clone()


def load(module, x):
    vector_to_parameters(torch.as_tensor(x).to(flat(module)).clone(), module.parameters())


class Eager:
    """A module's risk as a function of flat NumPy parameters.

    Args:
        batched: Whether a population goes through `vmap`, and not a loop.
    """

    def __init__(self, module, risk, batched=True):
        self._module, self._risk, self._batched = module, risk, batched
        self.start = flat(module).numpy()

    def costs(self, x, scenarios):
        load(self._module, x)
        with torch.no_grad():
            return self._module(scenarios).numpy()

    def values(self, x, scenarios):
        names, parameters = zip(*self._module.named_parameters(), strict=True)

        def costs(point):
            parts = point.split([p.numel() for p in parameters])
            given = {n: t.view(p.shape) for n, t, p in zip(names, parts, parameters, strict=True)}
            return torch.func.functional_call(self._module, given, (scenarios,))

        points = torch.tensor(x).to(parameters[0])
        with torch.no_grad():
            rows = (
                torch.vmap(costs)(points) if self._batched else torch.stack([*map(costs, points)])
            )
            return self._risk(rows).numpy()

    def value_and_gradient(self, x, scenarios):
        load(self._module, x)
        value = self._risk(self._module(scenarios))
        gradient = torch.autograd.grad(value, list(self._module.parameters()))
        return value.item(), parameters_to_vector(gradient).numpy()

    def adam(self, draw, end, rate):
        """Yields the iterates, with the gradient clipped and the rate decayed on a cosine."""
        module, start = self._module, time.perf_counter()
        optimiser = torch.optim.Adam(module.parameters(), rate)
        while (used := (time.perf_counter() - start) / (end - start)) < 1:
            optimiser.param_groups[0]["lr"] = rate * (1 + np.cos(np.pi * used)) / 2
            optimiser.zero_grad()
            self._risk(module(draw(ADAM_BATCH))).backward()
            if torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0).isfinite():
                optimiser.step()
            yield flat(module).numpy()


# A training peer runs until the clock reaches `end`, and passes `report` each answer so far.


def adam(model, draw, end, report, rate):
    """On new scenarios at every step."""
    for x in model.adam(draw, end, rate):
        report(x)


def lbfgsb(model, draw, end, report, n, bounds=None, options=None):
    """SciPy's L-BFGS-B. By default, whenever it ends, it goes on with `n` new scenarios."""

    def value_and_gradient(point):
        nonlocal best, x
        if time.perf_counter() > end:
            raise OutOfTime
        value, gradient = model.value_and_gradient(point, data)
        if value < best:
            best, x = value, point.copy()
            report(x)
        return value, np.float64(gradient)

    x, endless = np.float64(model.start), {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
    box = None if bounds is None else [bounds] * len(x)
    with contextlib.suppress(OutOfTime):
        while True:
            data, best = draw(n), np.inf
            optimize.minimize(
                value_and_gradient,
                x,
                jac=True,
                method="L-BFGS-B",
                bounds=box,
                options=endless if options is None else options,
            )
            if options is not None:
                return


def cma_es(model, draw, end, report, n, sigma=0.2):
    """The `cma` package, on `n` new scenarios a generation. Over 100 variables, it is diagonal."""
    import cma

    seed, diagonal = int(torch.randint(1, 2**30, ())), len(model.start) > 100
    options = {"CMA_diagonal": diagonal, "seed": seed, "verbose": -9, "verb_log": 0}
    strategy = cma.CMAEvolutionStrategy(np.float64(model.start), sigma, options)
    while time.perf_counter() < end:
        points = strategy.ask()
        values = model.values(np.array(points), draw(n))
        strategy.tell(points, np.nan_to_num(np.float64(values), nan=1e30, posinf=1e30).tolist())
        report(strategy.mean.copy())


def hedger_fit(module, end, report):
    """pfhedge's own training, at its defaults but for the criterion."""
    from pfhedge.nn import ExpectedShortfall

    module.hedger.criterion = ExpectedShortfall(0.05)
    optimiser = torch.optim.Adam(module.parameters())
    while time.perf_counter() < end:
        module.hedger.fit(
            module.option, n_epochs=1, optimizer=optimiser, verbose=False, validation=False
        )
        report(flat(module).numpy())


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
        self._model, self._mean, self.covariance = (a, b, c, process, noise), mean, covariance
        self._started = False

    def step(self, measurement, action):
        (a, b, c, process, noise), x, p = self._model, self._mean, self.covariance
        if self._started:
            x, p = a @ x + b @ action, a @ p @ a.T + process
        known = ~measurement.isnan()
        c, noise = c[known], noise[known][:, known]
        miss, inverse = measurement[known] - c @ x, torch.linalg.inv(c @ p @ c.T + noise)
        gain, self.likelihood = p @ c.T @ inverse, (inverse.logdet() - miss @ inverse @ miss) / 2
        self._mean, self.covariance = x + gain @ miss, p - gain @ c @ p
        self._started = True
        return self._mean
