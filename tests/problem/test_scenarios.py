import collections
import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchrisk as tr

from ..helpers import Cost, distance, every_method, output, python

DATA = np.array([[1.0, 4.0], [2.0, 5.0], [6.0, 9.0]])
Pair = collections.namedtuple("Pair", "a b")


def read_only():
    array = DATA.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "tensor": (torch.tensor(DATA, requires_grad=True), lambda p: p),
    "read-only": (read_only(), lambda p: p),
    "reversed": (DATA[::-1], lambda p: p),
    "fortran": (np.asfortranarray(DATA), lambda p: p),
    "big-endian": (DATA.astype(">f8"), lambda p: p),
    "list": (DATA.tolist(), lambda p: p),
    "frame": (pd.DataFrame({"a": [1, 2, 6], "b": DATA[:, 1]}, index=[7, 3, 5]), lambda p: p),
    "nullable": (pd.DataFrame(DATA).astype("Float64"), lambda p: p),
    "tuple": ((DATA[:, 0], pd.Series(DATA[:, 1])), lambda p: torch.stack(p, 1)),
    "named": (Pair(DATA[:, 0], DATA[:, 1]), lambda p: torch.stack([p.a, p.b], 1)),
    "nested": ({"all": (DATA,)}, lambda p: p["all"][0]),
    "callable": (lambda n: DATA, lambda p: p),
}


@every_method
@pytest.mark.parametrize(("scenarios", "rows"), FORMS.values(), ids=FORMS)
def test_every_form(scenarios, rows, method):
    def function(x, p):
        assert rows(p).dtype == torch.float32
        return (x - rows(p)).square().sum(-1)

    result = tr.minimize(
        Cost([0.0, 0.0], function), scenarios, tr.Expectation(), method=method, seed=0
    )
    assert result.value == pytest.approx(28 / 3, rel=0.01)


@every_method
def test_integers_stay_integers(method):
    cost = Cost([5.0, 5.0], lambda x, p: (x[p["which"]] - 1) ** 2 + (x[1 - p["which"]] - 1) ** 2)
    result = tr.minimize(
        cost, {"which": np.array([0, 1, 1], dtype=np.uint32)}, tr.CVaR(0.5), method=method, seed=0
    )
    assert result.value < 1e-6


@every_method
def test_a_cost_that_writes_into_its_scenarios(method):
    p = torch.ones(4, 1)
    cost = Cost([0.0], lambda x, p: (x - p.mul_(2)[:, 0]) ** 2)
    tr.minimize(cost, p, tr.Expectation(), method=method, seed=0)
    assert cost.x.item() == pytest.approx(2, abs=1e-3) and (p == 1).all()


def test_a_distribution_is_drawn_n_times():
    law = torch.distributions.Normal(torch.zeros(2), 1)
    result = tr.minimize(distance(), law, tr.Expectation(), n_scenarios=77, time_limit=0)
    assert result.evaluations == 77


@pytest.mark.parametrize(
    ("scenarios", "words"),
    [
        (np.zeros((0, 2)), "scenarios is empty"),
        ({}, "scenarios is empty"),
        (None, "scenarios"),
        (3.0, "single number"),
        (np.array([[0, 0], [0, 0], [0, math.nan]]), "NaN in row 2"),
        (np.ma.masked_array(DATA, DATA == 5), "NaN in row 1"),
        ({"a": np.zeros(3), "b": np.zeros(4)}, r"\['a'\] has 3.*\['b'\] has 4"),
        (pd.DataFrame({"a": [1.0], "city": ["Oslo"]}), "'city'"),
        (pd.DataFrame({"a": [1.0], "zip": ["0150"]}), "'zip'"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=2)}), "'day'"),
        (pd.DataFrame({"a": [1, None]}, dtype="Int64"), "row 1, column 'a'"),
        ([torch.zeros(2), torch.zeros(2)], "tuple for parts"),
    ],
)
def test_bad_scenarios(scenarios, words):
    with pytest.raises(tr.InputError, match=words):
        tr.minimize(distance(), scenarios, tr.CVaR())


@pytest.mark.slow
def test_a_plain_run_imports_neither_pandas_nor_tensorboard():
    code = (
        "import sys, torch, torchrisk as tr\n"
        "tr.minimize(torch.nn.Linear(1, 1), [[1.0]], tr.CVaR(), bounds=(0, 1))\n"
        "print([name for name in sys.modules if 'tensorboard' in name or 'pandas' == name])"
    )
    assert output(python("-c", code)).strip() == "[]"
