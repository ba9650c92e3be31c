"""`certify`, against laws whose risks have closed forms."""

import json
import math
import pickle
import re
import warnings
from html.parser import HTMLParser
from importlib.metadata import version
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchrisk as tr
from torchrisk._certify.trial import looks
from torchrisk.control import Episodes, Rollout, Total

from ..episodes.toys import line, seeds

Z, MEAN = NormalDist().inv_cdf, tr.Expectation()
SLOPES, DEVIATIONS = torch.tensor([2.0, -1.0, 0.1]), torch.tensor([0.5, 0.5, 1.0])
SPREAD = float((SLOPES * DEVIATIONS).norm())


class Load(nn.Module):
    def __init__(self):
        super().__init__()
        self.slopes = nn.Parameter(SLOPES.clone())

    def forward(self, p):
        return {"load": p @ self.slopes, "first": p[:, 0]}


def loads(n):
    return DEVIATIONS * torch.randn(n, 3)


def chance(allowed, true, output="load", **options):
    return tr.Limit(output, tr.VaR(1 - allowed), SPREAD * Z(1 - true), **options)


def counted(draw):
    def sampler(n):
        sampler.drawn += n
        return draw(n)

    sampler.drawn = 0
    return sampler


def test_a_safe_controller_is_certified_on_few_draws_and_is_left_as_it_was():
    cost, drawn = Load(), []
    for seed in range(20):
        found = tr.certify(cost, draw := counted(loads), [chance(0.01, 0.001)], seed=seed)
        assert found.holds and found and found.limits[0].chance.high <= 0.01
        drawn.append(draw.drawn)
    assert (
        299 < min(drawn) < 500
        and np.mean(drawn) < 1000
        and f"{drawn[-1]:,} scenarios" in found.message
    )
    assert cost.slopes.equal(SLOPES) and cost.slopes.grad is None


def test_a_broken_limit_is_told_early_and_by_name():
    limits = [chance(0.01, 0.2), tr.Limit("first", tr.VaR(0.9), 3)]
    found = tr.certify(Load(), draw := counted(loads), limits, seed=0)
    assert [each.holds for each in found.limits] == [False, True] and not found
    assert found.message.startswith(f"{limits[0]} is broken") and draw.drawn < 500
    assert found.limits[0].chance.low < 0.2 < found.limits[0].chance.high
    assert [each.limit for each in found.limits] == limits and "any of the chance" in found.message


@pytest.mark.parametrize(
    "limit",
    [
        tr.Limit("cost", tr.VaR(0.9), 0.899, confidence=0.8),
        tr.Limit("cost", MEAN, 0.499, confidence=0.8, between=(0, 1)),
        tr.Limit("cost", tr.CVaR(0.5), 0.749, confidence=0.8),
    ],
    ids=["chance", "range", "tail"],
)
def test_just_outside_a_limit_it_is_seldom_false(limit):
    runs = [
        tr.certify(lambda p: p, torch.rand, [limit], n_scenarios=1500, seed=i) for i in range(30)
    ]
    assert sum(map(bool, runs)) <= 10 and "would do" in " ".join(x.message for x in runs)


@pytest.mark.parametrize("risk", [MEAN, tr.CVaR(0.8)], ids=repr)
@pytest.mark.parametrize("spread", [0, 4, 40])
def test_the_scenarios_that_it_asks_for_are_enough_and_not_many_more(risk, spread):
    at_most = 5 + spread * (0.5 if risk is MEAN else 0.9)
    limit = tr.Limit("cost", risk, 20 + at_most, confidence=0.95, between=(0, 1000))

    def certified(n, seed):
        return tr.certify(lambda p: 20 + spread * p, torch.rand, [limit], n_scenarios=n, seed=seed)

    said = certified(150 if risk is MEAN else 800, 0).message
    asked = int(re.search(r"About ([\d,]+)", said)[1].replace(",", ""))
    assert certified(asked, 1) and not certified(asked // 6, 1)


@given(st.lists(st.integers(1, 10**5), min_size=1, max_size=3), st.integers(1, 10**6))
@settings(derandomize=True, deadline=None, max_examples=40)
def test_the_looks_share_the_chance_of_an_error(least, most):
    sizes, shares = zip(*looks(least, most), strict=True)
    assert sum(shares) == pytest.approx(1) and min(shares) > 0
    assert sizes[-1] == most and list(sizes) == sorted(set(sizes))


def test_a_rare_loss_is_not_passed_over_by_stopping_early():
    def draw(n):  # NumPy's cannot be inflated. The mean is 2.
        return np.random.randn(n) + 1000 * (np.random.rand(n) < 0.002)

    limits = [tr.Limit("cost", MEAN, 1)]
    assert not any(tr.certify(lambda p: p, draw, limits, seed=seed) for seed in range(10))


@pytest.mark.parametrize(
    ("scenarios", "options", "cure"),
    [(loads, {"n_scenarios": 200}, "n_scenarios=299"), (loads(200), {}, "that many as scenarios")],
    ids=["budget", "data"],
)
def test_too_few_scenarios_are_told_beforehand(scenarios, options, cure):
    with pytest.warns(tr.TorchriskWarning, match=f"at least 299.*{cure}"):
        found = tr.certify(Load(), scenarios, [chance(0.01, 1e-6)], **options)
    assert not found.holds and cure in found.message


def test_data_gets_the_whole_confidence_and_its_weights_count():
    limits, rows = [chance(0.01, 1e-9)], loads(299)
    assert tr.certify(Load(), rows, limits).limits[0].chance.high == pytest.approx(0.01, rel=0.3)
    assert tr.certify(Load(), pd.DataFrame(rows.numpy()), limits)
    with pytest.warns(tr.TorchriskWarning, match="Under weights"):
        assert not tr.certify(Load(), rows, limits, weights=torch.linspace(1, 2, 299))


def seeded(draw):
    def sampler(n):
        torch.manual_seed(1)
        return draw(n)

    return sampler


def one_column_seeded(n):
    return torch.cat([loads(n)[:, :2], torch.randn(n, 1, generator=torch.Generator())], 1)


@pytest.mark.parametrize(
    "scenarios",
    [
        seeded(loads),
        seeded(lambda n: 9.0 * (torch.rand(n, 3) < 0.002)),
        one_column_seeded,
        lambda n: loads(n) + torch.randn(1),
        loads(50).repeat(20, 1),
        0.02 * loads(2000).cumsum(0),
    ],
    ids=["seed", "discrete", "column", "shared", "copies", "series"],
)
def test_scenarios_that_are_not_independent_certify_nothing(scenarios):
    found = tr.certify(Load(), scenarios, [tr.Limit("load", tr.VaR(0.99), 100)], seed=0)
    assert not found.holds and found.limits[0].estimate.note in found.message
    assert found.limits[0].estimate.note and found.limits[0].chance.high == math.inf


def test_a_rare_limit_is_tested_on_steered_draws():
    inside, outside = (tr.certify(Load(), loads, [chance(1e-6, p)], seed=0) for p in (1e-7, 3e-6))
    assert inside.holds and "approximate" in inside.message and not outside.holds
    assert outside.limits[0].chance.value == pytest.approx(3e-6, rel=0.2)
    room = SPREAD * (Z(1 - 1e-7) - Z(1 - 1e-6))
    assert inside.margins[0][0].up == pytest.approx(room / 2, rel=0.15)
    with pytest.warns(tr.TorchriskWarning, match="PyTorch"):
        assert not tr.certify(
            Load(), lambda n: np.zeros((n, 3)) + np.random.rand(n, 1), [chance(1e-6, 1e-9)]
        )


def test_a_limit_may_have_scenarios_of_its_own():
    limits = [chance(0.05, 0.005), chance(0.05, 0.005, scenarios=lambda n: 2 * loads(n))]
    found = tr.certify(Load(), loads, limits, seed=0)
    assert [each.holds for each in found.limits] == [True, False]
    assert found.limits[1].chance.low < 0.099 < found.limits[1].chance.high
    assert not tr.certify(Load(), None, limits[1:], seed=0)


def test_a_limits_own_table_is_aligned_by_its_columns():
    rows = pd.DataFrame(loads(600).numpy() + np.array([0, 9, 0], "f4"), columns=["a", "b", "c"])
    limits = [chance(0.05, 0.005, scenarios=each) for each in (rows, rows[["b", "a", "c"]])]
    first, second = tr.certify(Load(), rows[:1], limits).limits
    assert first.holds and first.estimate == second.estimate


def test_it_draws_other_scenarios_than_training_under_the_same_seed():
    def draw(n):
        drawn.extend((found := loads(n))[:, 0].double().mul(1e3).add(found[:, 1]).tolist())
        return found

    drawn, limit = [], tr.Limit("cost", tr.VaR(0.9), 9, confidence=0.95)
    tr.minimize(cost := nn.Linear(3, 1), draw, MEAN, bounds=(0, 1), limits=[limit], seed=0)
    trained, drawn = set(drawn), []
    assert tr.certify(cost, draw, [limit], seed=0) and not trained & set(drawn)


def test_a_function_may_use_numpy_and_give_events():
    def crashes(p):
        return {"crashed": p.numpy()[:, 0] > 2}

    limits = [tr.Limit("crashed", MEAN, 0.01)]
    assert tr.certify(crashes, loads, limits, seed=0) and not tr.certify(
        crashes, lambda n: 4 * loads(n), limits
    )


def test_linear_limits_are_read_off_the_parameters():
    limits = [
        tr.LinearLimit("slopes", [1, 1, 1], 1.1, 1.1),
        tr.LinearLimit("slopes", torch.eye(3), 0, None),
    ]
    assert [each.holds for each in tr.certify(Load(), loads, limits).limits] == [True, False]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((Load(), loads, []), "limits is empty"),
        ((Load, loads, [chance(0.1, 0.1)]), "cost must be"),
        ((Load(), None, [chance(0.1, 0.1)]), "scenarios is None"),
        ((Load(), loads, [chance(0.1, 0.1, "lode")]), "no output 'lode'"),
        ((Load(), loads, [tr.Limit("load", tr.WorstCase(), 0)]), "WorstCase"),
        ((Load(), loads, [tr.Limit("load", MEAN, 0.5, between=(0, 1))]), "not the range"),
        ((Load(), loads, [tr.LinearLimit("slope", [1], 0, 1)]), "no parameter 'slope'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(tr.InputError, match=words):
        tr.certify(*arguments)


@pytest.mark.parametrize("kind", ["chance", "event", "tail", "mean"])
def test_the_margins_of_a_linear_load_are_its_closed_form(kind):
    level = SPREAD * Z(0.998)
    cost, limit, room = {
        "chance": (Load(), chance(0.01, 0.002), level - SPREAD * Z(0.99)),
        "event": (
            lambda p: p @ SLOPES > level,
            tr.Limit("cost", MEAN, 0.01),
            level - SPREAD * Z(0.99),
        ),
        "tail": (Load(), tr.Limit("load", tr.CVaR(0.9), level), level - SPREAD * 1.755),
        "mean": (Load(), tr.Limit("load", MEAN, 0.5), 0.5),
    }[kind]
    first, second, third = tr.certify(cost, loads, [limit], seed=0).margins[0]
    assert [each.input for each in (first, second, third)] == ["p[0]", "p[1]", "p[2]"]
    assert (first.up, second.down) == pytest.approx((room / 2, room), rel=0.1)
    assert first.down == second.up == math.inf and first.deviation == pytest.approx(0.5, rel=0.2)


def test_margins_find_a_constant_and_an_offset_among_many_inputs():
    def draw(n):
        return {"noise": torch.randn(n, 300), "grip": torch.full((n,), 0.8), "seed": seeds(n)}

    def slip(p):
        return (4 + p["noise"][:, 7] + p["noise"].mean(1)) / p["grip"]

    found = {
        x.input: x
        for x in tr.certify(slip, draw, [tr.Limit("cost", tr.VaR(0.9), 8)], seed=0).margins[0]
    }
    room = 8 * 0.8 - 4 - 1.005 * Z(0.9)
    assert found["p['grip']"].down == pytest.approx(room / 8, rel=0.1)
    assert found["p['noise'][7]"].up == pytest.approx(room, rel=0.1)
    assert found["mean of p['noise']"].up == pytest.approx(room / 2, rel=0.1)


def test_a_report_is_of_the_weights_that_were_tested(tmp_path):
    cost, limits = Load(), [chance(0.05, 0.005)]
    early, late = (tr.certify(cost, loads, limits, seed=0) for _ in range(2))
    early.save(tmp_path / "early.json")
    cost.slopes.data.mul_(3)
    pickle.loads(pickle.dumps(late)).save(tmp_path / "late.json")
    tr.certify(cost, loads, limits, seed=0).save(tmp_path / "other.json")
    first, second, other = (
        json.loads((tmp_path / f"{x}.json").read_text()) for x in ("early", "late", "other")
    )
    assert (
        first == second and cost.slopes.equal(3 * SLOPES) and first["holds"] and not other["holds"]
    )
    assert first["repeat"]["weights_sha256"] != other["repeat"]["weights_sha256"]
    assert first["limits"][0]["failure_rate"]["high"] == early.limits[0].chance.high
    assert sum(first["limits"][0]["histogram"]["shares"]) == pytest.approx(1)
    with pytest.raises(tr.InputError, match="path must end"):
        early.save(tmp_path / "report.pdf")


def test_a_function_that_has_changed_since_gets_no_margins(tmp_path):
    cost = Load()
    found = tr.certify(lambda p: cost(p), loads, [chance(0.05, 0.005)], seed=0)
    cost.slopes.data.mul_(0.9)
    with pytest.warns(tr.TorchriskWarning, match="other outputs than when it was tested"):
        found.save(tmp_path / "report.html")
    assert found.margins == ((),) and "had changed" in (tmp_path / "report.html").read_text("utf-8")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_and_the_page_needs_nothing_else(tmp_path):
    name = '<script>alert("ü")</script> {{ 7*7 }} &amp;'
    frame = pd.DataFrame({f"<img src=x>{name}": np.random.default_rng(0).normal(size=500)})
    found = tr.certify(lambda p: {name: p[:, 0]}, frame, [tr.Limit(name, tr.VaR(0.9), 3)], seed=5)
    found.save(tmp_path / "new" / "report.html")
    page = Page(tmp_path / "new" / "report.html")
    assert not {"script", "img", "link"} & set(page.tags) and "svg" in page.tags
    assert not {"src", "href"} & {key for key, _ in page.attributes}
    assert frame.columns[0] in page.text and "seed=5" in page.text and version("torch") in page.text


@pytest.mark.parametrize(
    "values", [[0.0], [0.0, math.inf], [math.nan], [1e38, -1e38, 1.0], [1e-30, 0.0]], ids=str
)
def test_any_outputs_can_be_drawn(values, tmp_path):
    def cost(p):
        return torch.tensor(values)[(len(values) * p).long()]

    found = tr.certify(
        cost, torch.rand, [tr.Limit("cost", tr.VaR(0.9), 0)], n_scenarios=100, seed=0
    )
    with warnings.catch_warnings(action="error"):
        for name in "report.html", "report.json":
            found.save(tmp_path / name)
    assert not any("nan" in (value or "") for _, value in Page(tmp_path / "report.html").attributes)
    assert json.loads((tmp_path / "report.json").read_text())["holds"] == (values == [0.0])


def drifting():
    """The state is the step's number times the scenario, and the cost is highest for the lowest."""
    options = {"horizon": 10, "initial_state": [0.0], "outputs": {"far": lambda x, u, p: x[:, 0]}}
    return Rollout(
        nn.Identity(), lambda x, u, p: x + p[:, None], lambda x, u, p: -x[:, 0], **options
    )


def test_the_worst_trajectories_are_the_limits_own(tmp_path):
    rows = torch.rand(200, generator=torch.Generator().manual_seed(0))
    found = tr.certify(drifting(), rows, [tr.Limit("far", tr.VaR(0.9), 11)], output="cost")
    for name in "report.html", "report.json":
        found.save(tmp_path / name)
    figures = json.loads((tmp_path / "report.json").read_text())
    worst = figures["limits"][0]["trajectories"]["states"][0]["worst"]
    assert [path[-1] for path in worst] == pytest.approx((10 * rows.topk(3).values).tolist(), 1e-5)
    assert "polyline" in Page(tmp_path / "report.html").tags
    assert figures["scenarios"][0]["outputs"][0]["histogram"]["mean"] == pytest.approx(
        -45 * rows.mean().item(), 1e-4
    )


def test_episodes_of_a_plain_function_are_certified(tmp_path):
    outputs = {"fuel": Total(lambda seen, action, *_: abs(action))}
    cost = Episodes(lambda seen: 0 * seen[:, :1] + 0.01, line()._task.make, outputs=outputs)
    limits = [tr.Limit("fuel", MEAN, 2, between=(0, 10)), tr.Limit("fuel", tr.VaR(0.9), 0)]
    found = tr.certify(cost, seeds, limits, seed=0)
    assert [each.holds for each in found.limits] == [True, False] and found.margins == ((), ())
    found.save(tmp_path / "report.html")
    assert "action[0]" in Page(tmp_path / "report.html").text


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"compile": True}, {"workers": 2}], ids=["compiled", "workers"]
)
def test_it_is_the_same_however_the_cost_is_run(options):
    limits = [tr.Limit("far", tr.VaR(0.9), 9.7), tr.Limit("far", tr.VaR(1 - 1e-6), 10.1)]
    plain, other = (tr.certify(drifting(), torch.rand, limits, seed=0, **x) for x in ({}, options))
    assert plain.limits[0].holds and [x.holds for x in plain.limits] == [
        x.holds for x in other.limits
    ]
    assert other.limits[0].chance == plain.limits[0].chance
    assert other.margins[0][0].up == pytest.approx(0.07, rel=0.1)
