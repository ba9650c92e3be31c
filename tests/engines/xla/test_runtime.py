"""The engine in its process: imports, settings, threads, the cache and the time limit."""

import os
import signal
import threading
import types

import jax
import pytest
import torch

import torchrisk as tr
from examples import cart
from scripts.benchmarks.common import prepared
from torchrisk._engines.choice import JAX_RELEASES
from torchrisk._engines.xla import executor, runtime

from ...helpers import ROOT, distance, output, python, stop_after

PROGRAM = """
import os, sys, torch, torchrisk as tr
from tests.helpers import OLDEST, distance
tr.minimize(distance(), torch.ones(3, 2), tr.CVaR(), compile=True, time_limit=0.2)
assert not {"jax", "jaxlib"} & set(sys.modules)

import jax
from jax._src import xla_bridge
from torchrisk._engines.xla import cache
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_debug_nans", True)
jax.config.update("jax_transfer_guard", "disallow")
stored, store = [], cache.store
cache.store = lambda *given: stored.append(store(*given))
before = dict(jax.config.values), dict(os.environ), torch.get_num_threads()
cost = distance(dtype=torch.float64)
result = tr.minimize(cost, torch.ones(3, 2) / 3, tr.CVaR(), compile=True, seed=0)
assert before == (dict(jax.config.values), dict(os.environ), torch.get_num_threads())
assert not xla_bridge.backends_are_initialized()
assert OLDEST or "torch._dynamo" not in sys.modules
print(result.engine, result.value < 1e-20, "compiled", len(stored))
"""


@pytest.mark.slow
def test_it_changes_nothing_in_the_process_and_a_second_one_need_not_compile(tmp_path):
    def run():
        return output(python("-c", PROGRAM, env={"TORCHRISK_CACHE_DIR": str(tmp_path / "cache")}))

    assert "xla True compiled 2" in run()
    damaged = next((tmp_path / "cache").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:-9])
    assert "xla True compiled 1" in run()


@pytest.mark.parametrize("kind", ["a file", "open to all"])
def test_a_cache_that_cannot_be_used_is_done_without(kind, tmp_path, monkeypatch):
    path = tmp_path / "cache"
    path.touch() if kind == "a file" else (path.mkdir(), path.chmod(0o777))
    monkeypatch.setenv("TORCHRISK_CACHE_DIR", str(path))
    cost = distance([0.0] * len(kind))
    assert tr.evaluate(cost, torch.ones(3, len(kind)), tr.CVaR(), compile=True).value == len(kind)
    assert not list(tmp_path.glob("*/*"))


@pytest.fixture
def carts():
    with torch.no_grad():
        problem, objective = prepared(cart.cart(), cart.scenarios(9000), compile=True)
        yield problem, objective, problem.start + 0.1 * torch.randn(150, len(problem.start))


def test_new_sizes_do_not_compile(carts, monkeypatch):
    problem, objective, x = carts
    _, eager = prepared(problem.variables.cost, problem.training.local)
    monkeypatch.setattr(jax, "jit", None)
    for k, n in [(1, 1), (2, 31), (150, 33), (3, 9000)]:
        sample = problem.training.rows(torch.arange(n)).under(tr.Expectation())
        torch.testing.assert_close(
            *(each.costs(x[:k], sample) for each in (objective, eager)), rtol=1e-4, atol=0
        )
        ours, theirs = (each.gradient(x[0], sample)[1] for each in (objective, eager))
        assert (ours - theirs).norm() < 1e-4 * theirs.norm()
    assert objective._evaluator.engine.name == "xla"


def test_it_uses_as_many_threads_as_pytorch_may(carts, monkeypatch):
    problem, objective, x = carts
    used, call, results = set(), runtime.Kernel.__call__, []
    monkeypatch.setattr(
        runtime.Kernel, "__call__", lambda *given: used.add(threading.get_ident()) or call(*given)
    )
    for threads in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        sample = problem.training.rows(torch.arange(900))
        results.append(
            [
                objective.costs(x[:9], sample),
                objective.gradient(x[0], sample.under(tr.Expectation()))[1],
            ]
        )
        assert len(used) == threads
    assert torch.equal(results[0][0], results[1][0])
    torch.testing.assert_close(results[0][1], results[1][1], rtol=1e-3, atol=1e-3)


@pytest.mark.filterwarnings("ignore:os.fork")
def test_a_forked_child_goes_on_uncompiled(carts):
    problem, objective, x = carts
    if not (child := os.fork()):
        code = 1
        try:
            signal.alarm(20)
            with pytest.warns(tr.TorchriskWarning, match="spawn") as caught:
                objective.values(x[:2], problem.training)
                value = tr.evaluate(
                    distance([1.0] * 7), torch.zeros(3, 7), tr.CVaR(), compile=True
                ).value
            code = (value, len(caught)) != (7, 2)
        finally:
            os._exit(code)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("installed", [True, False])
def test_a_short_time_limit_is_not_spent_on_compiling(installed, request, monkeypatch):
    if not installed:
        request.getfixturevalue("without_xla")
    monkeypatch.setattr("time.perf_counter", lambda: 0.0)
    monkeypatch.setattr(runtime.Kernel, "compile", None)
    executor._kernel.cache_clear()
    cost = cart.cart(width=7)
    result = tr.minimize(
        cost, cart.scenarios(9), tr.CVaR(), compile=True, time_limit=1, callback=stop_after(2)
    )
    assert result.engine == "eager" and "too little for compiling" in result.message
    assert result.value < result.history[0].best


def test_compiling_is_dropped_on_a_machine_that_turns_out_slow(monkeypatch):
    compiled, real = [], runtime.Kernel.compile
    monkeypatch.setattr("time.perf_counter", lambda: 5.0 * len(compiled))
    monkeypatch.setattr(runtime.Kernel, "compile", lambda kernel: compiled.append(real(kernel)))
    cost, options = cart.cart(width=5), {"time_limit": 10, "callback": stop_after(2)}
    result = tr.minimize(cost, cart.scenarios(9), tr.CVaR(), compile=True, **options)
    assert len(compiled) == 1
    assert result.engine == "eager" and "too little for compiling" in result.message


def test_large_products_are_left_to_pytorch():
    cost = torch.nn.Sequential(
        torch.nn.Linear(2, 512), torch.nn.Linear(512, 512), torch.nn.Linear(512, 1)
    )
    result = tr.minimize(cost, torch.randn(9, 2), tr.CVaR(), compile=True, callback=stop_after(0))
    assert result.engine == "eager" and "would not speed up" in result.message


@pytest.mark.parametrize(
    ("make", "seconds", "advised"),
    [(cart.cart, 4.0, True), (cart.cart, 0.01, False), (lambda: distance([0.0] * 4), 4.0, False)],
)
def test_a_long_run_that_would_gain_is_told(make, seconds, advised, monkeypatch):
    steps = []
    monkeypatch.setattr("time.perf_counter", lambda: seconds * len(steps))
    result = tr.minimize(
        make(), cart.scenarios(9), tr.CVaR(), callback=lambda r: steps.append(r) or r.step == 2
    )
    assert ("compile=True" in result.message) == advised


def test_a_kernel_is_loaded_only_if_private_and_made_for_this_setting(tmp_path, monkeypatch):
    def kernel():
        return runtime.Kernel(lambda x: x + 1, [((3,), "float32")], False, 1)

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("TORCHRISK_CACHE_DIR", "~/kernels")
    kernel().compile()
    (file,) = (tmp_path / "kernels").iterdir()
    assert kernel().ready
    for change in (
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX"),
        lambda patch: patch.setattr("jaxlib.__version__", "0"),
        lambda patch: patch.setattr("os.fstat", lambda _: types.SimpleNamespace(st_uid=-1)),
        lambda patch: file.chmod(0o666),
    ):
        with monkeypatch.context() as patch:
            change(patch)
            assert not kernel().ready
    kernel().compile()
    assert kernel().ready


@pytest.mark.parametrize("version", ["0.4.30", "0.99.0"])
def test_another_release_of_jax_is_named(version, monkeypatch):
    monkeypatch.setattr("torchrisk._engines.choice.version", lambda name: version)
    with pytest.warns(tr.TorchriskWarning, match=rf"JAX {version}.*jax>=0.10.2,<0.13"):
        assert tr.evaluate(distance(), torch.ones(3, 2), tr.CVaR(), compile=True).value == 5
    assert JAX_RELEASES in (ROOT / "setup.cfg").read_text()
