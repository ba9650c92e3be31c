"""The population and the minibatch of `Evolution`, from the variables and the price of a pass."""

import math

from ..._search.context import Context
from .gaussian import FEW_VARIABLES

# Larger than is usual for CMA-ES, since a batch of candidates costs little more than one.
_LEAST_POPULATION, _MOST_POPULATION, _POPULATION_PER_ROOT = 32, 128, 4
# Small minibatches and many candidates beat the reverse.
_LEAST_BATCH = 16
# With a lower fixed price than this many pairs, a pass has none to speak of.
_NO_OVERHEAD = 8
# A generation has about this many pairs for each that the fixed price of a pass is worth.
_FILL = 0.5
# A minibatch has this many scenarios in its tail, or ranks are noise. A slow cost has fewer.
_LEAST_TAIL, _LEAST_SLOW_TAIL = 6, 1
# Under a time limit, a population is cut to get this many generations. One whose pairs go one by
# one is small already, and a smaller one wanders, so it makes do with the second.
_GENERATIONS, _FEWEST_GENERATIONS = 30, 5
# Progress is judged over a window of generations, which grows while correlations are learnt.
_LEAST_WINDOW, _WINDOW_PER_ROOT = 6, 2
# Two mirrored pairs: one alone cannot be ranked against another.
FEWEST = 4


def first_sizes(context: Context, population: int | None = None) -> tuple[int, int]:
    """The candidates of a generation, unless they are given, and the scenarios of the first."""
    budget, d = context.budget, len(context.problem.start)
    if one_by_one(context):
        # CMA-ES's usual number (Hansen, 2016), on enough scenarios to be worth a pass.
        pairs, batch = budget.allowed / _FEWEST_GENERATIONS, max(2, round(budget.overhead))
        if population is None:
            usual = 4 + 3 * math.log(d)
            population = int(max(min(usual, pairs / budget.price(batch)), FEWEST))
        return population, batch if population * batch <= pairs else max(batch // 2, 1)
    pairs, block = _FILL * budget.overhead, max(context.objective.block, _LEAST_BATCH)
    if population is None:
        usual = max(_POPULATION_PER_ROOT * math.sqrt(d), _LEAST_POPULATION)
        if d > FEW_VARIABLES:
            usual = max(usual, pairs / block)
        usual = min(usual, _MOST_POPULATION, budget.allowed / _GENERATIONS / block)
        population = max(round(usual), FEWEST)
    return population, max(block, int(pairs / population))


def stall_window(d: int) -> float:
    """The generations without gain that show a phase to be spent, with `d` variables."""
    return _LEAST_WINDOW + _WINDOW_PER_ROOT * math.sqrt(min(d, FEW_VARIABLES))


def least_tail(context: Context) -> int:
    """How many of a minibatch's scenarios should decide its risk."""
    return _LEAST_SLOW_TAIL if one_by_one(context) else _LEAST_TAIL


def one_by_one(context: Context) -> bool:
    """Whether every pair has its full price, with no fixed one to hide behind."""
    return context.objective.opaque or context.budget.overhead < _NO_OVERHEAD
