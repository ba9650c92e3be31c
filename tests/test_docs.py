"""The README, the docs and the examples run as written."""

import re
import runpy
import warnings

import pytest
import torch

import torchrisk as tr
from examples import pendulum

from .helpers import LOOPBACK, ROOT, output, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [*filter(code, PAGES)], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name == "simulators.md":
        warnings.filterwarnings("ignore", "Throw cannot be batched")
    names = {"__name__": "__main__"}
    for block in code(page):
        if page.name.startswith(("tutorial", "README")):
            # Their real budgets take minutes. What so little time leaves undone may warn.
            block = re.sub(r"time_limit=\d+", "time_limit=0.5", block)
            warnings.filterwarnings("ignore", "The interval is wide")
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_site_builds_with_every_public_name(tmp_path):
    output(python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path, cwd=ROOT))
    reference = (tmp_path / "reference.html").read_text()
    for module in tr, tr.control, tr.optim:
        missing = [name for name in module.__all__ if f'.{name}"' not in reference]
        assert not missing
    assert "worst_cases" in (tmp_path / "search" / "search_index.json").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["crater"], "optimum 8.3952"),
        (["hedge"], "value=0.05179"),
        (["cart", 1], "On fresh scenarios"),
        (["pendulum", 1], "100 episodes"),
        (["quadrotor", 0.3], "Saved runs/quadrotor.png"),
        (["balancing", 0.5, 100], "Saved runs/balancing.png"),
        (["gym_simulator", 1], "on fresh episodes: Estimate"),
        (["cliff", 0.5], "Saved runs/cliff.png"),
        (["harden", 0.7], "After hardening: Estimate"),
        (["deep_hedging", 0.5], "Black-Scholes"),
        (["demo", 0.5], "tensorboard --logdir runs/demo"),
        (["price_of_safety", 0.3], "Saved runs/price_of_safety.png"),
        (["prove_safe", 1], "Saved runs/prove_safe.png"),
        (["reactor", 1], "Saved runs/reactor.png"),
        (["noisy_cart", 12], "Saved runs/noisy_cart.png"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_examples_run(arguments, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", list(map(str, arguments)))
    runpy.run_path(str(ROOT / "examples" / f"{arguments[0]}.py"), run_name="__main__")
    assert words in capsys.readouterr().out


@pytest.mark.slow
def test_the_torchrun_example():
    launch = [
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    printed = output(python("-m", *launch, "-m", "examples.distributed", 2, env=LOOPBACK))
    first, second = re.findall(r"rank \d: CVaR (\S+)", printed)
    assert first == second


def test_the_pendulum_model_is_gymnasiums():
    model = pendulum.Pendulum()
    scenario, cost = pendulum.run_in_gymnasium(model, seed=0)
    assert model(torch.tensor([scenario])).item() == pytest.approx(cost, rel=1e-3)
