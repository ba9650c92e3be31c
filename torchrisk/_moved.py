"""Keeps pickles loading after their classes have moved: a pickle names a class by its module."""

import sys
from types import ModuleType

import torch

from ._methods.descent.stage import Descent, QuickDescent
from ._methods.evolution.stage import Evolution
from ._methods.hull.stage import HullSearch
from ._risk.measures import CVaR, Entropic, Expectation, MeanCVaR, RiskMeasure, VaR, WorstCase
from ._training.descent.learner import StochasticDescent
from ._training.policy.learner import PolicyGradient
from .control._simulation import Trajectory

# Each module that a release wrote into pickles, and the classes that have since left it.
_MOVED: dict[str, tuple[type, ...]] = {
    "torchrisk._risk": (RiskMeasure, Expectation, VaR, CVaR, WorstCase, Entropic, MeanCVaR),
    "torchrisk._stages": (),
    "torchrisk._stages.descent": (Descent, QuickDescent),
    "torchrisk._stages.evolution": (Evolution,),
    "torchrisk._stages.hull": (HullSearch,),
    "torchrisk._methods.stochastic": (),
    "torchrisk._methods.stochastic.stage": (StochasticDescent,),
    "torchrisk._methods.policy": (),
    "torchrisk._methods.policy.stage": (PolicyGradient,),
    "torchrisk.control._rollout": (Trajectory,),
}


def register() -> None:
    """Make the old names lead to the classes, for `pickle` and for `torch.load`."""
    for name, classes in _MOVED.items():
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module).update({cls.__name__: cls for cls in classes})
        # A program that allows a class under `weights_only` allows only its present name.
        torch.serialization.add_safe_globals([(cls, f"{name}.{cls.__name__}") for cls in classes])
