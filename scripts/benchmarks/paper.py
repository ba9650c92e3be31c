"""Reruns the four tables of M. Alamir (2026, arXiv 2609.07427), and the default search too."""

import numpy as np

import torchrisk as tr
from examples import crater

from .common import RISKS, header, row, seeded

TRIALS = 100
PERCENTILES = (0, 25, 50, 80, 90, 95, 99, 100)
# The paper's test risks at those percentiles, by n_design, N and whether hull steps were on.
PAPER = {
    (50, 1000, "unstated"): {
        "expectation": (5.61, 5.62, 5.63, 5.64, 5.64, 5.64, 5.64, 5.79),
        "var": (7.8, 7.82, 7.83, 7.84, 7.87, 7.89, 8.06, 9.14),
        "cvar": (8.38, 8.4, 8.41, 8.49, 8.53, 8.63, 8.93, 8.95),
    },
    (50, 100, "unstated"): {
        "expectation": (5.61, 5.63, 5.64, 5.64, 5.66, 5.67, 6.2, 6.36),
        "var": (7.8, 7.82, 7.83, 7.87, 7.91, 7.98, 8.33, 36.67),
        "cvar": (8.37, 8.4, 8.43, 8.54, 8.63, 8.76, 10.1, 38.66),
    },
    (20, 100, "unstated"): {
        "expectation": (5.61, 5.63, 5.63, 5.65, 5.67, 5.7, 5.76, 5.79),
        "var": (7.8, 7.83, 7.86, 7.98, 8.09, 8.29, 9.59, 9.87),
        "cvar": (8.39, 8.43, 8.6, 8.99, 9.32, 9.78, 10.66, 16.37),
    },
    (5, 1000, "off"): {
        "expectation": (5.62, 5.63, 5.68, 5.86, 6.03, 6.29, 7.56, 7.64),
        "var": (7.82, 8.11, 8.63, 10.12, 11.16, 13.1, 16.24, 32.81),
        "cvar": (8.39, 8.84, 9.94, 13.02, 18.02, 24.28, 41.55, 48.94),
    },
    (5, 1000, "on"): {
        "expectation": (5.61, 5.62, 5.63, 5.64, 5.75, 5.88, 7.56, 7.64),
        "var": (7.81, 8.0, 8.59, 10.07, 11.0, 12.9, 16.24, 32.81),
        "cvar": (8.39, 8.83, 9.83, 12.6, 16.68, 24.28, 41.55, 48.94),
    },
}
HULL = {"unstated": {}, "off": {"n_hull": 0}, "on": {"n_hull": 10, "hull_rounds": 10}}


def trials(method, n, risk):
    """Each trial's risk on 100,000 fresh scenarios, as in the paper, and its exact risk."""
    tested, exact = [], []
    for seed in range(TRIALS):
        cost, data = seeded(seed, crater.Crater, crater.scenarios, n)
        result = tr.minimize(cost, data, risk, bounds=crater.BOUNDS, method=method, seed=seed)
        tested.append(risk(cost(crater.scenarios(100_000))).item())
        exact.append(crater.true_risk(result.parameters["x"], risk))
    return np.array(tested), np.array(exact)


def run():
    for (n_design, n, hull), table in PAPER.items():
        header(
            f"n_design {n_design}, N {n}, hull {hull}",
            "",
            *(f"{p}%" for p in PERCENTILES),
        )
        for name, paper in table.items():
            row(name, "paper", *(f"{value:.2f}" for value in paper))
            for form in ("batched", "chain"):
                method = tr.HullSearch(n_design, warm_start=form, **HULL[hull])
                ours = np.percentile(trials(method, n, RISKS[name])[0], PERCENTILES)
                row(
                    "",
                    form,
                    *(f"{value:.2f}" for value in ours),
                )
    header("Default search, N 1000", "Optimum", "Median excess", "Worst excess")
    for name, risk in RISKS.items():
        excess = trials(None, 1000, risk)[1] / crater.optimum(risk) - 1
        cells = f"{np.median(excess):.3%}", f"{excess.max():.3%}"
        row(name, f"{crater.optimum(risk):.4f}", *cells)
