"""Minimise the expectation, VaR or CVaR of a PyTorch module's cost."""

from . import _moved, control, optim
from ._certify.call import Certificate, certify
from ._certify.margins import Margin
from ._errors import (
    CheckpointError,
    InputError,
    NonFiniteCostError,
    RankError,
    TorchriskError,
    TorchriskWarning,
    WorkerError,
)
from ._evaluate import compare, evaluate
from ._methods.descent.stage import Descent
from ._methods.evolution.stage import Evolution
from ._methods.hull.stage import HullSearch
from ._minimize import minimize
from ._probability import probability
from ._problem.limits import Limit, LinearLimit
from ._result import Estimate, LimitResult, Progress, Result, Status
from ._risk.measures import CVaR, Entropic, Expectation, MeanCVaR, RiskMeasure, VaR, WorstCase
from ._training.descent.learner import StochasticDescent
from ._training.policy.learner import PolicyGradient
from ._worst import worst_cases

_moved.register()

__version__ = "0.1.0"

__all__ = [
    "CVaR",
    "Certificate",
    "CheckpointError",
    "Descent",
    "Entropic",
    "Estimate",
    "Evolution",
    "Expectation",
    "HullSearch",
    "InputError",
    "Limit",
    "LimitResult",
    "LinearLimit",
    "Margin",
    "MeanCVaR",
    "NonFiniteCostError",
    "PolicyGradient",
    "Progress",
    "RankError",
    "Result",
    "RiskMeasure",
    "Status",
    "StochasticDescent",
    "TorchriskError",
    "TorchriskWarning",
    "VaR",
    "WorkerError",
    "WorstCase",
    "certify",
    "compare",
    "control",
    "evaluate",
    "minimize",
    "optim",
    "probability",
    "worst_cases",
]
