"""Declare a variational inequality with CVXPY expressions, and solve it."""

import importlib
from types import ModuleType

from cvxvi.atoms.arctan import arctan
from cvxvi.atoms.function import function
from cvxvi.atoms.given import given
from cvxvi.atoms.power import power
from cvxvi.comparison import compare
from cvxvi.errors import ModelError, NonMonotoneWarning, SolverError
from cvxvi.games.equilibria import equilibria
from cvxvi.games.game import nash, saddle
from cvxvi.leaders.leader import bilevel
from cvxvi.model.gradient import grad
from cvxvi.problem import Problem
from cvxvi.proximal.extragradient import Extragradient
from cvxvi.proximal.linesearch import LineSearch
from cvxvi.result import Result
from cvxvi.sweeps import sweep

__version__ = "0.1.0"

__all__ = [
    "Extragradient",
    "LineSearch",
    "ModelError",
    "NonMonotoneWarning",
    "Problem",
    "Result",
    "SolverError",
    "arctan",
    "bilevel",
    "compare",
    "equilibria",
    "function",
    "given",
    "grad",
    "nash",
    "power",
    "saddle",
    "sweep",
]


def __getattr__(name: str) -> ModuleType:
    """The layers load their frameworks, so each is imported only when it is first used."""
    if name in ("torch", "jax"):
        return importlib.import_module(f"cvxvi.{name}")
    raise AttributeError(f"module 'cvxvi' has no attribute {name!r}")
