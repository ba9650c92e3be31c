"""What the benchmarks share: timing, fresh scenarios and printing."""

import contextlib
import json
import math
import multiprocessing
import os
import platform
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import torch

import torchrisk as tr
from torchrisk._budget import Budget, Clock
from torchrisk._methods.default import Default
from torchrisk._problem.variables import Variables
from torchrisk._scenarios.sampler import BLOCK, Sampler
from torchrisk._scenarios.source import Source
from torchrisk._search.loop import Search
from torchrisk._setup import set_up

RISK = tr.CVaR(0.95)
RISKS = {"expectation": tr.Expectation(), "var": tr.VaR(0.95), "cvar": RISK}
FRESH_SEED, JUDGED_ON = 10**6, 20_000
RESULTS, _LINES = Path(__file__).parent / "results", []


def timed(function, *args, **kwargs):
    """Seconds, and the result."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - start, result


def in_new_processes(function, *jobs):
    """The results of the jobs, which all run at once."""
    with ProcessPoolExecutor(len(jobs), multiprocessing.get_context("spawn")) as pool:
        return [future.result() for future in [pool.submit(function, *job) for job in jobs]]


class Kept:
    """A function whose results are kept under runs/, so that an interrupted benchmark goes on."""

    def __init__(self, folder, function):
        self._folder, self._function = Path("runs", folder), function

    def __call__(self, *arguments):
        path = self._folder / " ".join(map(str, [self._function.__name__, *arguments]))
        if not path.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(self._function(*arguments)))
        return json.loads(path.read_text())


def peak_megabytes():
    """This process's own. That of `resource` starts from its parent's."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def use_cores(count, first=0):
    """Hold this process to that many cores. JAX has no setting for its threads."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[first : first + count])
    torch.set_num_threads(count)


def seeded(seed, make, draw, n):
    """A new module and its training scenarios."""
    torch.manual_seed(seed)
    return make(), draw(n)


def fresh_risk(module, draw, n=20_000):
    """CVaR(0.95) on scenarios that no benchmark trains on."""
    return tr.evaluate(module, draw, RISK, n_scenarios=n, seed=FRESH_SEED).value


def summary(values, digits=4):
    """The median, with the range."""
    low, middle, high = (f"{f(values):.{digits}g}" for f in (min, statistics.median, max))
    return f"{middle} ({low} to {high})"


def header(*columns):
    """Start a Markdown table."""
    _say("")
    row(*columns)
    _say("|" + "---|" * len(columns))


def row(*cells):
    _say("| " + " | ".join(map(str, cells)) + " |")


def _say(line):
    _LINES.append(line)
    print(line, flush=True)


@contextlib.contextmanager
def recorded(suite, part, command):
    """Write the tables that the block prints to a file under results/."""
    _LINES.clear()
    yield
    machine = f"{platform.machine()}, {os.cpu_count()} cores, PyTorch {torch.__version__}"
    (RESULTS / suite).mkdir(parents=True, exist_ok=True)
    lines = [f"`scripts/benchmark {command}`, on {machine}.", *_LINES, ""]
    (RESULTS / suite / f"{part}.md").write_text("\n".join(lines))


def prepared(*arguments, **options):
    """The internal problem and its objective, for single passes."""
    context = context_of(*arguments, **options)
    return context.problem, context.objective


class Warm:
    """A cost that is set up once, for many searches whose budgets leave out the warm-up."""

    def __init__(self, make, draw, risk=RISK, rows=JUDGED_ON, **options):
        self.make, self.draw, self._risk = make, draw, risk
        torch.manual_seed(FRESH_SEED)
        self.module = make()
        # With a sampler, no scenarios are set aside for a certificate.
        fresh, sampler = draw(rows), Sampler(draw, self.start(0), 0, 2)
        self.context = context_of(self.module, fresh, risk, sampler=sampler, **options)
        self.fresh = self.context.problem.training

    def start(self, seed):
        """The parameters of a new module. It seeds the global generator."""
        torch.manual_seed(seed)
        return Variables(self.make()).read()

    @torch.no_grad()
    def fresh_risk(self, x):
        return self.context.objective.measure(x, self.context.problem.training).value

    @torch.no_grad()
    def search(self, seed, method=None, seconds=None, evaluations=math.inf, auto=True, x=None):
        """The search that `minimize` makes of a sampler and a budget, once it has run."""
        evaluator, problem = self.context.objective._evaluator, self.context.problem
        start, profile = self.start(seed) if x is None else x, evaluator.profile
        budget, chunk = Budget(Clock(seconds), evaluator.ranks, evaluations), evaluator.chunk_size
        sampler = Sampler(self.draw, start, seed, BLOCK)
        training = evaluator.ranks.pool(sampler.first, None, self._risk)
        problem = replace(problem, training=training, start=start, seed=seed)
        source = Source(problem, evaluator.ranks, sampler, auto)
        search = Search(problem, evaluator, [method or Default()], budget, source=source)
        search.run()
        evaluator.profile, evaluator.chunk_size = profile, chunk
        return search


def context_of(*arguments, **options):
    """What a solver would see of a search."""
    return search_of(*arguments, **options).context


def search_of(module, data, risk=RISK, weights=None, **options):
    """One that has no stages."""
    with torch.no_grad():
        problem, evaluator = set_up(
            module,
            Variables(module),
            data,
            risk,
            weights=weights,
            n_scenarios=1,
            seed=0,
            stages=[tr.Descent()],
            **options,
        )
    return Search(problem, evaluator, [], Budget(Clock(None), evaluator.ranks))
