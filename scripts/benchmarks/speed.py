"""Time as a ratio to a peer's in the same run: one thread each, medians over seeds."""

import math
import statistics

import torch

import torchrisk as tr
from examples import cart, crater, hedge

from . import peers
from .common import RISK, prepared, row, seeded, summary, timed


def report(work, ours, peer, note=""):
    """A row from paired times."""
    ratios = [b / a for a, b in zip(ours, peer, strict=True)]
    times = (f"{statistics.median(seconds):.3g} s" for seconds in (ours, peer))
    row(work, *times, summary(ratios, 3), note)


def crater_runs(method, n, peer, seeds=15):
    """Paired times, and the worst excess of each side's true risk over the optimum."""
    ours, theirs = [], []
    for seed in range(-1, seeds):
        cost, data = seeded(abs(seed), crater.Crater, crater.scenarios, n)
        seconds, result = timed(
            tr.minimize, cost, data, RISK, bounds=crater.BOUNDS, method=method, seed=abs(seed)
        )
        ours.append((seconds, result.parameters["x"]))
        theirs.append(timed(peer, *seeded(abs(seed), crater.Crater, crater.scenarios, n)))
    # The first pair only warms both up.
    times = [[seconds for seconds, _ in side[1:]] for side in (ours, theirs)]
    worst = [
        max(crater.true_risk(x, RISK) for _, x in side) / crater.optimum(RISK) - 1
        for side in (ours, theirs)
    ]
    return times, worst


def crater_rows():
    def mizograd(n_design):
        return lambda cost, data: peers.mizograd_crater(
            peers.flat(cost).double().numpy(), data.double().numpy(), n_design
        )

    def lbfgsb(cost, data):
        answers = []
        model = peers.Eager(cost, RISK)
        peers.lbfgsb(model, lambda n: data, math.inf, answers.append, 0, crater.BOUNDS, options={})
        return answers[-1]

    for work, method, n, peer in [
        (
            "`HullSearch(50)`, N 1000, against mizograd",
            tr.HullSearch(50),
            1000,
            mizograd(50),
        ),
        ("the chain", tr.HullSearch(50, warm_start="chain"), 1000, mizograd(50)),
        ("the default search", None, 1000, mizograd(50)),
        ("`HullSearch(20)`, N 100, against mizograd", tr.HullSearch(20), 100, mizograd(20)),
        ("`Descent` against L-BFGS-B", tr.Descent(), 1000, lbfgsb),
    ]:
        times, (ours, theirs) = crater_runs(method, n, peer, 100 if peer is lbfgsb else 15)
        note = f"worst excess risk {ours:.2%}, peer {theirs:.2%}"
        report(f"Crater: {work}", *times, note)


def hedge_rows():
    days = torch.tensor(hedge.daily_returns().to_numpy())

    def resampled():
        return days[torch.randint(len(days), (100_000,))] + 0.001 * torch.randn(100_000, 20)

    for work, draw, seeds in (
        ("8,312 days", lambda: days, 5),
        ("100,000 days", resampled, 3),
    ):
        ours, theirs, whole, gaps, late = [], [], [], [], ""
        for seed in range(seeds):
            torch.manual_seed(seed)
            returns = draw()
            seconds, optimum = timed(peers.highs_hedge, returns.numpy(), 0.95, hedge.BOUNDS, 15)
            cost = hedge.Hedge()
            result = tr.minimize(cost, returns, RISK, bounds=hedge.BOUNDS, seed=seed)
            if optimum is None:
                # The program on the worst 8% of days is a relaxation, so it bounds the optimum.
                worst = cost(returns.float()).topk(len(returns) * 8 // 100).indices
                optimum = peers.highs_hedge(returns[worst].numpy(), 1 - 5 / 8, hedge.BOUNDS)
                late = "; HiGHS was stopped unfinished, so the ratio is a lower bound"
            near = (r.seconds for r in result.history if r.best <= 1.0005 * optimum)
            ours.append(next(near, float("inf")))
            theirs.append(seconds)
            whole.append(result.seconds)
            gaps.append(result.value / optimum - 1)
        note = f"ends after {statistics.median(whole):.2g} s, at worst {max(gaps):.4%} above{late}"
        report(
            f"Hedge, {work}, to 0.05% against HiGHS",
            ours,
            theirs,
            note,
        )


def hand_batched_cart(x, p):
    """The cart's costs (K, N) for (K, 337) flat policies, written with `baddbmm`."""
    w1, b1, w2, b2, w3, b3 = x.split([32, 16, 256, 16, 16, 1], 1)
    layers = [
        (w.reshape(len(x), b.shape[1], -1).mT.contiguous(), b[:, None])
        for w, b in ((w1, b1), (w2, b2), (w3, b3))
    ]
    (mass, push, position, speed), cost = p.T.contiguous()[:, None].expand(-1, len(x), -1), 0
    for _ in range(40):
        signal = torch.stack([position, speed], -1)
        for weight, bias in layers:
            signal = torch.baddbmm(bias, signal, weight).tanh_()
        u = signal[..., 0]
        cost = cost + position.square() + 0.05 * u.square() + 200 * (position - 0.1).relu().square()
        speed = speed + 0.1 * (2 * u + push - 0.1 * speed) / mass
        position = position + 0.1 * speed
    return cost


def population_rows():
    for k, n in ((64, 1024), (64, 32)):
        ours, theirs = [], []
        for seed in range(9):
            module, data = seeded(seed, cart.cart, cart.scenarios, n)
            problem, objective = prepared(module, data)
            x = problem.start + 0.05 * torch.randn(k, len(problem.start))
            objective.values(x, problem.training)
            seconds, values = timed(objective.values, x, problem.training)
            peer_seconds, wanted = timed(lambda x=x, data=data: RISK(hand_batched_cart(x, data)))
            torch.testing.assert_close(torch.tensor(values).float(), wanted, rtol=1e-3, atol=0)
            ours.append(seconds)
            theirs.append(peer_seconds)
        report(
            f"Scoring {k} carts on {n} scenarios, against `baddbmm`",
            ours,
            theirs,
        )
