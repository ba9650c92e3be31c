"""Tells, in milliseconds and without JAX, whether a cost would compile."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from ..module import CostModule
from .capture import unfused
from .recorder import Recorder
from .reverse import pull_back


def seems_to_compile(module: CostModule) -> bool:
    """Whether a call of each function that it uses can be recorded, with its gradient.

    It errs towards no: masks and growing histories compile only in some forms.
    """
    survey = module.survey
    if not (module.independent and survey.on_cpu) or survey.reads_values or survey.grows:
        return False
    if module.noisy_elsewhere or any(torch.bool in key[1:] for key in survey.examples):
        return False
    try:
        with unfused(module.cost), torch.enable_grad(), torch.random.fork_rng([]):
            for example in survey.examples.values():
                module.isolated(0, _record, *example)
    except Exception:
        return False
    return True


def _record(func: Any, args: Any, kwargs: Any) -> None:
    recorder = Recorder([], lines=False)
    args, kwargs = tree_map_only(Tensor, Tensor.clone, (args, kwargs))
    given = [part for part in tree_leaves((args, kwargs)) if isinstance(part, Tensor)]
    followed = [part for part in given if part.requires_grad]
    for part in given:
        recorder.memory.given(part)
    with recorder.recording():
        found = [part for part in tree_leaves(func(*args, **kwargs)) if isinstance(part, Tensor)]
        pull_back(found, list(map(torch.ones_like, found)), followed)
