import math

import numpy as np
import pytest
import torch

import torchrisk as tr

from ..helpers import NOTHING


class Greedy(torch.nn.Module):
    """Pushes every parameter to its upper bound."""

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.0))
        self.net = torch.nn.Linear(2, 1)

    def forward(self, p):
        return sum((w - 9).square().sum() for w in self.parameters()) + p[:, 0]


@pytest.mark.parametrize(
    ("bounds", "answer"),
    [
        ((-1, 2), [2, 2, 2, 2]),
        ((None, np.array([1, 2, 3, 4])), [1, 2, 3, 4]),
        ((0, [1, None, 3, None]), [1, 9, 3, 9]),
        ({"gain": (None, 1)}, [1, 9, 9, 9]),
        ({"net.weight": (0, [2, 3]), "net": (-1, 1)}, [9, 2, 3, 1]),
    ],
)
def test_forms(bounds, answer):
    cost = Greedy()
    tr.minimize(cost, NOTHING, tr.Expectation(), bounds=bounds, method=tr.Descent())
    assert torch.cat([w.flatten() for w in cost.parameters()]).tolist() == pytest.approx(
        answer, abs=0.01
    )


def test_a_bound_that_float32_cannot_hold_is_rounded_inward():
    cost = Greedy()
    tr.minimize(cost, NOTHING, tr.Expectation(), bounds=(0, 0.1), method=tr.Descent())
    assert 0.1 - 1e-8 < cost.gain.item() <= 0.1


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ((1, 0), "low <= high"),
        ((math.nan, 1), "NaN"),
        ((0, 1, 2), "pair"),
        (5, "pair"),
        ((0, [1, 2, 3]), "4 values"),
        ({"net": (2, 1)}, r"bounds\['net'\]"),
        ({"gian": (0, 1)}, "'gian'.*gain, net.weight, net.bias, net"),
    ],
)
def test_bad_bounds(bounds, words):
    with pytest.raises(tr.InputError, match=words):
        tr.minimize(Greedy(), NOTHING, tr.Expectation(), bounds=bounds)
