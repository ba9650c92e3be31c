"""What TensorBoard says of whether a run is getting better, and of why it is bad."""

import copy
import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from tensorboard.plugin_util import markdown_to_safe_html
from tensorboard.plugins.hparams import metadata

import torchrisk as tr
from examples import cart
from torchrisk._observers.markdown import literal
from torchrisk.control import Episodes

from ..helpers import Cost, distance, events


def draw(n):
    return torch.randn(n, 2)


def rendered(markdown):
    """The page that TensorBoard makes of it."""
    html = markdown_to_safe_html(markdown).replace("<br>", "\n")
    return ElementTree.fromstring(f"<page>{html}</page>")


def shown(run, tag):
    return rendered(run.Tensors(f"{tag}/text_summary")[-1].tensor_proto.string_val[0])


def table(run, tag):
    header, *rows = ([cell.text for cell in row] for row in shown(run, tag).iter("tr"))
    return header, rows


def test_the_fresh_risk_comes_first_and_changes_nothing(tmp_path):
    start, options = distance(), {"max_evaluations": 300_000, "seed": 0}
    cost = copy.deepcopy(start)
    logged = tr.minimize(cost, draw, tr.CVaR(0.9), log_dir=tmp_path, **options)
    plain = tr.minimize(start, draw, tr.CVaR(0.9), **options)
    assert (logged.value, logged.evaluations) == (plain.value, plain.evaluations)
    run = events(tmp_path)
    tags = sorted(run.Tags()["scalars"])[:3]
    value, high, low = ([event.value for event in run.Scalars(tag)] for tag in tags)
    true = tr.evaluate(cost, draw, tr.CVaR(0.9), n_scenarios=200_000, seed=1).value
    assert tags[0] == "1_fresh/risk" and len(value) > 2 and value[0] > value[-1]
    assert low[-1] < true < high[-1] and value[-1] != pytest.approx(logged.value)


def test_every_run_has_all_the_settings_and_its_true_number_of_scenarios(tmp_path):
    def settings(**options):
        result = tr.minimize(distance(), draw, tr.CVaR(), log_dir=tmp_path, seed=0, **options)
        stored = events(result.log_dir).PluginTagToContent("hparams")
        info = stored[metadata.SESSION_START_INFO_TAG]
        return result, metadata.parse_session_start_info_plugin_data(info).hparams

    result, first = settings(max_evaluations=10**6)
    _, later = settings(limits=[tr.Limit("cost", tr.Expectation(), 99)], method=tr.Descent(1))
    n = int(first["scenarios"].number_value)
    assert first.keys() == later.keys() and n > 1000 and f"{n:,} scenarios" in result.message


def test_seeds_are_exact_and_no_input_is_listed_twice(tmp_path):
    wind = torch.randn(200)
    p = {"id": 2**60 + torch.randperm(200), "wind": wind[:, None].repeat(1, 20), "gust": wind}
    p |= {"seed": torch.randint(5, (200,)), "doors": torch.randint(3, (200,))}
    cost = Cost(0.0, lambda x, p: x**2 + p["gust"])
    tr.minimize(cost, p, tr.CVaR(0.9), method=tr.Descent(1), log_dir=tmp_path)
    run = events(tmp_path)
    header, rows = table(run, "tail/worst_scenarios")
    assert int(rows[0][header.index("p['id']")]) == p["id"][wind.argmax()]
    assert [row[0] for row in table(run, "tail/inputs")[1]] == ["p['wind'][0]", "p['doors']"]


NAMES = ["m*g*h", "![i](x.png)", "<b>x</b> &amp; <a@b.c>", "`a|b` \\| __c__", "one\n\n# two"]


def test_names_stay_text(tmp_path):
    p, output = pd.DataFrame(torch.randn(200, 5).numpy(), columns=NAMES), " ".join(NAMES)
    cost = Cost(0.0, lambda x, p: {"cost": x**2 + p[:, 0], output: x**2 + p[:, 1]})
    limits = [tr.Limit(output, tr.CVaR(0.9), -9)]
    result = tr.minimize(
        cost, p, tr.CVaR(0.9), limits=limits, method=tr.Descent(1), log_dir=tmp_path, seed=0
    )
    run = events(tmp_path)
    assert {row[0] for row in table(run, "tail/inputs")[1]} == set(NAMES)
    assert set(table(run, f"tail/{output}/worst_scenarios")[0]) == {"row", output, *NAMES}
    assert "m*g*h" in result.message and shown(run, "message")[0].text == result.message


@pytest.mark.parametrize("words", ["# a", "- a", "1. a", "    a", "---", "a\n===", "~~~\na\n~~~"])
def test_a_message_opens_no_block(words):
    assert [(part.tag, part.text) for part in rendered(literal(words))] == [("p", words)]


@pytest.mark.parametrize("episodes", [False, True])
def test_pictures_show_the_worst_over_the_typical(episodes, tmp_path):
    cost, p, method = cart.walled_cart(), cart.scenarios(60), tr.Descent(1)
    if episodes:
        cost, p = Episodes(torch.nn.Linear(4, 2), "CartPole-v1"), torch.arange(12)
        method = tr.PolicyGradient(1, 4)
    result = tr.minimize(cost, p, tr.CVaR(0.8), method=method, log_dir=tmp_path, seed=0)
    assert all(map(torch.equal, cost.parameters(), result.parameters.values()))
    for kind in "states", "actions":
        png = events(tmp_path).Images(f"paths/{kind}")[-1].encoded_image_string
        pixels = np.asarray(Image.open(io.BytesIO(png))).reshape(-1, 3)
        red, band = ((pixels == c).all(1).sum() for c in ((215, 25, 28), (198, 219, 239)))
        assert red > 20 and (band > 20 or kind == "actions")
