"""From a problem to the evaluator that runs its cost: the survey, the checks and the engine."""

from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass

from torch import nn

from .._errors import warn
from .._problem.outputs import Name
from .._problem.problem import Problem
from .._problem.scenarios import leaves, take
from .choice import choose_engine
from .compiled import Request
from .episodes.engine import InStep
from .evaluator import Evaluator, padded
from .module import CostModule
from .normalization import Treatment
from .parcel import Parcel
from .ranks import Ranks
from .remote import Remote
from .service import fix_statistics
from .unused import unused_parameters
from .workers import Workers

# A prime, so that the survey can tell the scenario dimension from a layer's width.
_SURVEY_SIZE = 61
# Compiling makes passes about ten times faster, so it pays even if it takes most of the time.
_WARM_UP_SHARE = 0.7


@dataclass(frozen=True)
class Running:
    """How a cost is to be run.

    Attributes:
        outputs: The names of those in use.
        gradient: Whether gradients will be asked for.
        treatment: That of its normalisation, if a stored run has settled it.
        limit, left: The call's time limit, and what gives the seconds that are left of it.
    """

    outputs: tuple[Name, ...]
    ranks: Ranks
    chunk_size: int | None
    compile: bool
    workers: int | Executor | None
    gradient: bool
    treatment: Treatment | None
    limit: float
    left: Callable[[], float]


def assemble(cost: nn.Module, problem: Problem, how: Running) -> Evaluator:
    """The cost's parameters keep their values. If it fails, no worker is left running."""
    variables, start, box, seed = problem.variables, problem.start, problem.box, problem.seed
    most = min(how.chunk_size or _SURVEY_SIZE, _SURVEY_SIZE)
    few = padded(take(problem.training.local, slice(most)), most)
    # Before the first pass, which may leave in the module what cannot be pickled.
    parcel = None if how.workers is None else Parcel.of(cost, variables, how.outputs, seed)
    with ExitStack() as undo:

        def workers(treatment: Treatment) -> Remote | None:
            if how.workers is None or parcel is None:
                return None
            remote = Remote(how.workers, parcel, treatment, how.left, on_cpu=leaves(few)[0].is_cpu)
            undo.callback(remote.close)
            return remote

        # A cost that compiles needs none.
        remote = None if how.compile else workers(how.treatment or Treatment())
        vouch = remote.vouch if remote else None
        module = CostModule(
            cost, variables, start, few, seed, how.limit, vouch, how.outputs, how.treatment
        )
        chunk = how.chunk_size or module.survey.chunk_size
        if how.treatment is None:
            fix_statistics(module, problem, how.ranks, chunk)
        if remote:
            remote.treat(module.normalization.treatment)
        # The start may be special, as when all the variables are zero.
        module.check(box.near(start), few, how.limit)
        request = Request(start, box, few, chunk, how.gradient, _WARM_UP_SHARE * how.left())
        with module.borrowed():
            engine = choose_engine(module, request if how.compile else None)
            undo.callback(engine.close)
            if isinstance(engine, InStep):
                engine.try_out(few)
                if how.compile:
                    warn("compile=True is ignored, since an environment cannot be compiled.")
            if engine.name == "eager":
                remote = remote or workers(module.normalization.treatment)
            if remote:
                if not remote.trials:
                    remote.vouch(start.to(module.device), padded(take(few, slice(2)), most))
                engine = Workers(engine, remote)
            unused = unused_parameters(engine, start, box, few, how.limit)
            evaluator = Evaluator(engine, how.ranks, how.chunk_size, unused)
        undo.pop_all()
        return evaluator
