"""Fresh minibatches."""

import gc
import weakref

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrisk as tr
from scripts.benchmarks.common import context_of
from torchrisk._engines.ranks import Ranks
from torchrisk._scenarios.sampler import Sampler
from torchrisk._scenarios.source import Source
from torchrisk._scenarios.stream import Stream

from ..helpers import Cost

SIZES = st.lists(st.integers(1, 60), min_size=1, max_size=8)


def stream_of(scenarios, weights=None, auto=True):
    sampler = Sampler(scenarios, None, 0, 1000) if callable(scenarios) else None
    first = sampler.first if sampler else scenarios
    problem = context_of(Cost([0.0], lambda x, p: x + p), first, tr.CVaR(), weights).problem
    return Stream(Source(problem, Ranks(), sampler, auto), Ranks())


def taken(stream, sizes):
    batches = [stream.next(n) for n in sizes]
    assert [(b.size, len(b.local), b.weights) for b in batches] == [(n, n, None) for n in sizes]
    assert len({batch.noise for batch in batches}) == len(sizes)
    return torch.cat([batch.local for batch in batches])


@given(SIZES)
def test_each_epoch_has_every_row_once_in_an_order_of_its_own(sizes):
    rows = taken(stream_of(torch.arange(25.0)), [*sizes, 50 - sum(sizes) % 25]).view(-1, 25)
    assert (rows.sort(1).values == torch.arange(25)).all() and len(rows.unique(dim=0)) == len(rows)


@given(st.lists(st.sampled_from([0, 0.01, 1, 3, 50]), min_size=2, max_size=30).filter(any))
def test_weighted_rows_come_as_often_as_their_weights_ask(weights):
    n, weights = len(weights), torch.tensor(weights).double()
    epochs = taken(stream_of(torch.arange(float(n)), weights), [n] * 100).view(100, n).long()
    counts = torch.stack([epoch.bincount(minlength=n) for epoch in epochs])
    wanted = n * weights / weights.sum()
    assert ((counts - wanted).abs() < 1).all() and not counts[:, weights == 0].any()
    assert ((counts.double().mean(0) - wanted).abs() < 0.2).all()


def uniform(n):
    return torch.rand(n, dtype=torch.float64)


def test_draws_are_new_and_are_not_kept():
    stream = stream_of(uniform)
    first = stream.next(1010).local
    blocks = [weakref.ref(block) for block in stream._held.values()]
    source = stream._source
    seen = source.problem(3000).training.local, next(source.unseen(2000, 2000, bool)).local
    rows = torch.cat([first, taken(stream, [300, 2500, 7, 999]), *seen])
    gc.collect()
    assert len(rows.unique()) > 0.999 * len(rows) and [block() for block in blocks] == [None]


@pytest.mark.parametrize("scenarios", [uniform, torch.arange(700.0)], ids=["sampler", "data"])
def test_its_count_is_its_whole_state(scenarios):
    stream, resumed = stream_of(scenarios), stream_of(scenarios)
    taken(stream, [800, 450])
    resumed.resume(stream.taken)
    assert torch.equal(taken(resumed, [500, 900]), taken(stream, [500, 900]))


def test_a_sampler_that_is_drawn_once_or_has_run_dry_gives_epochs():
    blocks = iter(torch.arange(2000.0).split(1000))
    dry = taken(stream_of(lambda n: next(blocks)), [1000, 1000])
    assert dry[:1000].min() == 1000 and torch.equal(dry[1000:].sort().values, torch.arange(1000.0))
    assert len(taken(stream_of(uniform, auto=False), [1500, 1500]).unique()) <= 1000
