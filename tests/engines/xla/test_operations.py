"""The translations, against eager PyTorch: values and gradients."""

import math

import jax
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchrisk._engines.xla import runtime
from torchrisk._engines.xla.operations import TABLE, periodic
from torchrisk._engines.xla.vocabulary import TRANSLATED
from torchrisk._engines.xla.windows import apart, window

from ...helpers import OLDEST
from .programs import (
    ACROSS,
    ELEMENTWISE,
    FINITE,
    MASKED,
    SOLVES,
    SORTED,
    WINDOWS,
    disagreements,
    random_program,
)

# With one of these, autograd's whole backward pass is recorded. Otherwise each formula is.
WHOLE = (
    *("custom", "hook", "sinc", "celu", "logsigmoid"),
    *("hardsigmoid", "xlogy", "huber", "frac", "decimals"),
)
ITEMS = [item for item in ELEMENTWISE.items() if item[0] not in WHOLE]
GROUPS = {
    **{f"elementwise {i}": (dict(ITEMS[i::3]), torch.float32, True) for i in range(3)},
    "whole": ({k: ELEMENTWISE[k] for k in (*WHOLE, "writes", "masks")}, torch.float32, True),
    "across": (ACROSS, torch.float32, True),
    "finite": (FINITE, torch.float64, False),
    "masked": (MASKED, torch.float64, False),
    "windows": (WINDOWS, torch.float64, False),
    "sorted": (SORTED, torch.float32, False),
    "solves": (SOLVES, torch.float64, False),
}


@pytest.mark.slow
@pytest.mark.parametrize("group", GROUPS)
def test_each_operation(group, monkeypatch):
    functions, dtype, special = GROUPS[group]
    # These are long programs that run once. The random ones below are optimised as usual.
    monkeypatch.setitem(runtime._FUSED_OPTIONS, "xla_backend_optimization_level", 0)
    # PyTorch 2.6 checks a distribution in Python, and puts other NaNs in cumprod's gradient.
    functions = {k: f for k, f in functions.items() if not (OLDEST and k in ("normal", "cumsum"))}
    monkeypatch.setitem(runtime._OPTIONS, "xla_backend_optimization_level", 0)
    monkeypatch.setitem(runtime._OPTIONS, "xla_cpu_use_fusion_emitters", False)
    assert disagreements(functions, dtype, special, 60, recorded=group == "whole") == {}


def test_the_vocabulary_lists_what_is_translated():
    own = {name for name, operation in TABLE.items() if "views" in operation.function.__module__}
    assert TABLE.keys() - own - {"require", "plus", "zeros_of"} == TRANSLATED


@given(
    shape=st.lists(st.integers(1, 4), min_size=1, max_size=3),
    gaps=st.lists(st.integers(0, 5), min_size=3, max_size=3),
    offset=st.integers(0, 30),
)
def test_views_that_are_called_apart_share_no_element(shape, gaps, offset):
    whole = torch.empty([size + gap for size, gap in zip(shape, gaps, strict=False)])
    first, second = (torch.arange(999).as_strided(shape, whole.stride(), at) for at in (0, offset))
    assert not (apart(shape, whole.stride(), 0, offset) and np.isin(first, second).any())
    assert apart((5, 3), (9, 1), 6, 3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_programs(seed):
    programs = dict(random_program(4 * seed + i, 5) for i in range(4))
    assert disagreements(programs, torch.float64, True, rows=40, seed=seed) == {}


def test_the_comparison_can_fail(monkeypatch):
    monkeypatch.setitem(TABLE, "maximum", TABLE["fmax"])
    assert "maximum" in disagreements({"maximum": torch.maximum}, torch.float32, True, rows=50)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1e-3, 4, 4e6, 1e30])
def test_periodic_functions_to_the_last_bits(dtype, size):
    x = (size * np.random.default_rng(0).uniform(-1, 1, 2000)).astype(dtype)
    x[:5] = 0, math.pi, -math.pi / 2, 3 * 0.7, math.nan
    with jax.enable_x64(True):
        for ours, theirs in ((periodic.sin, np.sin), (periodic.cos, np.cos)):
            np.testing.assert_allclose(ours(x), theirs(x), 3 * np.finfo(dtype).eps)
        np.testing.assert_array_equal(jax.jit(periodic.remainder)(x, dtype(0.7)), x % dtype(0.7))


VIEWS = [
    lambda t: t[..., 1:],
    lambda t: t[::2],
    lambda t: t[..., -1],
    lambda t: t.transpose(0, -1),
    lambda t: t[None].movedim(0, 1),
    lambda t: t.view(-1),
    lambda t: t.view(-1, 2),
    lambda t: t.diagonal(),
    lambda t: t.unfold(-1, 2, 1),
    lambda t: t.expand(2, *t.shape),
]


@settings(max_examples=40)
@given(
    shape=st.lists(st.integers(1, 4), min_size=1, max_size=3),
    reverse=st.booleans(),
    steps=st.lists(st.sampled_from(VIEWS), max_size=3),
    varying=st.booleans(),
)
def test_any_view_reads_and_writes_the_same_elements(shape, reverse, steps, varying):
    base = torch.randn(shape)
    view = base = base.permute(*range(base.ndim)[::-1]) if reverse else base
    for step in steps:
        try:
            view = step(view) if step(view).numel() else view
        except (RuntimeError, IndexError):
            continue
    offset = view.storage_offset()
    where = window(tuple(base.shape), base.stride(), tuple(view.shape), view.stride(), offset)
    before, new = base.numpy().T.copy(), torch.randn(view.shape)

    def translated(name, *arrays):
        def at(given, *arrays):
            return TABLE[name].function(*arrays, where, given if varying else offset)

        with jax.enable_x64(True):
            return jax.jit(at)(np.int64(offset), *arrays)

    np.testing.assert_array_equal(translated("view", before), view.numpy().T)
    if view.unique().numel() == view.numel():
        view.copy_(new)
        np.testing.assert_array_equal(translated("write", before, new.numpy().T), base.numpy().T)
