"""The problem that users declare: validate, compile, run, write back."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from cvxvi.adapter.copying import pickling_order, reserve_ids
from cvxvi.adapter.values import leaf_value, store
from cvxvi.autodiff.matrices import Array
from cvxvi.driver import declared
from cvxvi.driver.cache import SolveCache
from cvxvi.driver.guess import read_guess
from cvxvi.driver.options import Options
from cvxvi.driver.solve import solve
from cvxvi.driver.stages import STAGES, Stage
from cvxvi.driver.start import Guess
from cvxvi.errors import ModelError, SolverError, stacklevel
from cvxvi.model import printing
from cvxvi.model.declaration import Declaration
from cvxvi.model.hidden import HiddenVariable
from cvxvi.model.instance import Instance
from cvxvi.model.model import Model
from cvxvi.model.reformulation import Reformulation
from cvxvi.proximal import standalone
from cvxvi.proximal.arguments import check_range
from cvxvi.proximal.method import Method
from cvxvi.result import Iterate, Result
from cvxvi.sensitivity import requests
from cvxvi.sensitivity.linearisation import Solution
from cvxvi.sensitivity.sensitivity import Sensitivities, Sensitivity

_NAMES_IN_REPR = 6  # to stay on one line


class Problem:
    """Find x in C with ⟨F(x), y - x⟩ + phi(y) - phi(x) >= 0 for all y in C.

    Args:
        F: Maps each variable, or each slice of one, to an expression of its shape. With one variable, the
            expression is enough.
        phi: A scalar expression that is convex by the DCP rules.
        constraints: CVXPY constraints. With the variables' attributes, they define C.

    Raises:
        ModelError: If the model is not of this form.
    """

    _stages: Sequence[Stage] = STAGES

    def __init__(self, F: Any, phi: Any = 0, constraints: Any = ()) -> None:
        self._declare(Declaration(F, phi, constraints))

    def _declare(self, declaration: Declaration, reformulation: Reformulation | None = None) -> None:
        self._declaration = declaration
        self._reformulation = reformulation or Reformulation.of(declaration)
        self._status: str | None = None
        self._last: Array | None = None  # the last solution, with its multipliers
        self._solution: Solution | None = None  # the same with the Parameters' values, if it is optimal
        self._forget_compilation()

    def _forget_compilation(self) -> None:
        self._model, self._cache = self._compile(), SolveCache()
        self._sensitivities = Sensitivities(self._reformulation, self._model, self._cache)

    def _compile(self) -> Model:
        return Model(self._reformulation.declaration)

    def _instance(self) -> Instance:
        return self._model.instance()

    def _expressions(self) -> list[Any]:
        return [
            part
            for declaration in (self._declaration, self._reformulation.declaration)
            for part in (
                *declaration.variables,
                *declaration.F.values(),
                declaration.phi,
                *declaration.constraints,
                *declaration.attributes,
            )
        ]

    def __getstate__(self) -> tuple[list[Any], dict[str, Any]]:
        compiled = "_model", "_cache", "_sensitivities"
        state = {name: value for name, value in vars(self).items() if name not in compiled}
        return pickling_order(self._expressions()), state

    def __setstate__(self, pickled: tuple[list[Any], dict[str, Any]]) -> None:
        nodes, state = pickled
        vars(self).update(state)
        reserve_ids(nodes)
        self._forget_compilation()

    @property
    def F(self) -> dict[cp.Variable, cp.Expression]:
        return {
            variable: entry
            for variable, entry in self._declaration.F.items()
            if not isinstance(variable, HiddenVariable)
        }

    @property
    def phi(self) -> cp.Expression:
        return self._declaration.phi

    @property
    def constraints(self) -> list[cp.Constraint]:
        return list(self._declaration.constraints)

    @property
    def status(self) -> str | None:
        """The status of the last solve, or None before the first."""
        return self._status

    def variables(self) -> list[cp.Variable]:
        """The keys of F, and then the variables found only in phi or the constraints."""
        return list(self._declaration.visible)

    def parameters(self) -> list[cp.Parameter]:
        return list(self._declaration.parameters)

    def solve(
        self,
        method: str | Method = "extragradient",
        *,
        accelerate: bool | Literal["anderson"] = True,
        solver: str | None = None,
        solver_opts: Mapping[str, Any] | None = None,
        refine: bool = True,
        tol: float = 1e-8,
        max_iters: int = 10_000,
        time_limit: float | None = None,
        x0: Any = None,
        warm_start: bool = True,
        verbose: bool = False,
        callback: Callable[[Iterate], Any] | None = None,
        requires_grad: bool = False,
    ) -> Result:
        """Solve, and write the values and duals to the variables and constraints.

        Args:
            method: "extragradient" (Algorithm 2.4), "linesearch" (Algorithm 3.1), either with settings, such
                as `Extragradient(step=0.1)`, or your own generator function of `(vi, x)`.
            accelerate: True tries Newton steps on the model first, and between the method's iterations, which
                it extrapolates. "anderson" only extrapolates. False runs the method as it is.
            solver: A CVXPY solver that solves every proximal subproblem. None takes the fastest route.
            solver_opts: Options for that solver.
            refine: Whether Newton steps refine the solver's answers. If not, it alone solves subproblems.
            tol: The residual at which a point is optimal.
            max_iters: The most iterations of the method.
            time_limit: The most seconds.
            x0: The start, as {variable: value}, or a value when F has one key. It is moved into C.
            warm_start: Whether to start from the variables' values, or the last solution, where x0 is silent.
            verbose: Whether to print a line for each iteration.
            callback: Called with each iterate. Returning True stops the run.
            requires_grad: Accepted as in CVXPY. Any solution can be differentiated without it.

        Raises:
            ModelError: If a Parameter has no value or x0 does not fit.
            SolverError: If the run fails. Its `result` holds the best point reached.
        """
        began = time.perf_counter()
        callback = declared.in_visible_terms(self._declaration, self._model, callback)
        options = Options.of(
            method, solver, solver_opts, refine, accelerate=accelerate, tol=tol, max_iters=max_iters,
            time_limit=time_limit, verbose=verbose, callback=callback,
        )  # fmt: skip
        with np.errstate(all="ignore"):
            instance, values = self._instance(), self._model.parameter_values()
            guess = x0 if isinstance(x0, Guess) else self._guess(x0, warm_start)
            self._solution = None
            try:
                options.backend.require_cones(instance)
                result, y = solve(instance, options, guess, self._cache, began, self._stages)
                if y is not None and result.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                    self._audit(instance, result, y)
                if result.status == cp.UNBOUNDED and self._declaration.has_given:
                    declared.blame_constraints(self._declaration, result, options, began)
            except BaseException as error:
                if isinstance(error, SolverError):
                    self._status = cp.SOLVER_ERROR
                if isinstance(partial := getattr(error, "result", None), Result):
                    declared.hide_unknowns(self._declaration, self._reformulation, partial)
                raise
        self._status, self._last = result.status, y
        if y is not None and result.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            self._solution = Solution(
                list(zip(self._reformulation.declaration.parameters, values, strict=True)), y
            )
        self._model.write(result._values)
        self._reformulation.write_duals()
        declared.hide_unknowns(self._declaration, self._reformulation, result)
        if result.status in (cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
            warnings.warn(f"{result.status}: {result.message}", stacklevel=stacklevel())
        return result

    def jacobian(self, of: Any, parameter: cp.Parameter) -> Array | list[Array]:
        """The total derivative of `of` in a Parameter p, at the last solution x(p).

        It is ∂of/∂x dx/dp + ∂of/∂p, where dx/dp comes from the implicit function theorem on the active set.
        Where a constraint is weakly active it warns, and gives the derivative on one side.

        Args:
            of: An expression of variables, Parameters and dual variables, or a constraint, which stands for
                its dual.
            parameter: The Parameter that changes.

        Returns:
            An array of shape `of.shape + parameter.shape`. A cone whose `dual_value` is a list gives a list.

        Raises:
            ModelError: If there is no current solution, `of` is not unique or has no derivative, or the array
                would not fit in memory.

        Example:
            >>> x, cap = cp.Variable(2), cp.Parameter(value=1.0)
            >>> limit = cp.sum(x) <= cap
            >>> problem = cvxvi.Problem(x - 2, constraints=[limit])
            >>> result = problem.solve()
            >>> print(problem.jacobian(x, cap).round(6), problem.jacobian(limit, cap).round(6))
            [0.5 0.5] -0.5
        """
        with np.errstate(all="ignore"):
            return requests.jacobian(self._current(), self._declaration, of, parameter)

    def derivative(self) -> None:
        """Set the `delta` of each variable and dual variable to dx/dp times the Parameters' `delta`.

        An unset `delta` is zero. Where a constraint is weakly active, this is the one-sided derivative along
        that change. A dual, or a variable that is no key of F, gets NaN where it is not unique.

        Raises:
            ModelError: If there is no current solution, or a key of F is not unique or has no derivative.

        Example:
            >>> x, p = cp.Variable(), cp.Parameter(value=4.0)
            >>> problem = cvxvi.Problem(2 * x - p)
            >>> result = problem.solve()
            >>> p.delta = 3.0
            >>> problem.derivative()
            >>> print(x.delta.round(6))
            1.5
        """
        with np.errstate(all="ignore"):
            requests.derivative(self._current(), self._declaration, self._keys())

    def backward(self) -> None:
        """Set the `gradient` of each Parameter to (dx/dp)ᵀ times the `gradient` of the variables and duals.

        An unset `gradient` is ones for the keys of F, and zero for the rest. It takes one linear solve,
        however many entries the Parameters have.

        Raises:
            ModelError: If there is no current solution, or the weighted sum has no derivative.

        Example:
            >>> x, p = cp.Variable(2), cp.Parameter(2, value=[4.0, 6.0])
            >>> problem = cvxvi.Problem(2 * x - p)
            >>> result = problem.solve()
            >>> x.gradient = np.array([1.0, 3.0])
            >>> problem.backward()
            >>> print(p.gradient.round(6))
            [0.5 1.5]
        """
        with np.errstate(all="ignore"):
            requests.backward(self._current(), self._declaration, self._keys())

    def _current(self) -> Sensitivity:
        return self._sensitivities.current(self._solution, self._status)

    def _snapshot(self) -> tuple[Any, ...]:
        """All that a solve writes."""
        constraints = [*self._declaration.constraints, *self._reformulation.declaration.constraints]
        leaves = [
            *self._reformulation.declaration.variables,
            *(dual for c in constraints for dual in c.dual_variables),
        ]
        return self._status, self._last, self._solution, [(leaf, leaf_value(leaf)) for leaf in leaves]

    def _restore(self, snapshot: tuple[Any, ...]) -> None:
        self._status, self._last, self._solution, values = snapshot
        for leaf, value in values:
            store(leaf, value)

    def _audit(self, instance: Instance, result: Result, y: Array) -> None:
        declared.audit(self._model, instance, result, y)

    @property
    def subproblem(self) -> cp.Problem:
        """The proximal subproblem that a backend solves, with its `cp.rel_entr` term, in scaled variables."""
        with np.errstate(all="ignore"):
            return standalone.subproblem(self._instance(), self._cache.subproblems)

    def gap(self, mu: float = 0.01) -> float:
        """The gap function (2.6) at the variables' values: at most 0 on C, and 0 just at a solution.

        It is the minimum over y in C of ⟨F(x), y - x⟩ + phi(y) - phi(x) + D(y, x).
        """
        check_range("mu", mu, 1.0, allows_zero=True)
        if unset := [variable for variable in self._declaration.visible if leaf_value(variable) is None]:
            raise ModelError(f"The variable {unset[0].name()} has no value. Solve first, or give it one.")
        if (
            len(self._declaration.visible) < len(self._reformulation.declaration.variables)
            and self._last is None
        ):
            raise ModelError("The gap of this model depends on its multipliers too. Solve first.")
        with np.errstate(all="ignore"):
            x = self._guess(None, warm_start=True).x
            return standalone.gap(self._instance(), self._cache.subproblems, x, mu)

    def _keys(self) -> list[cp.Variable]:
        """The variables that the user paired with F."""
        return list(self.F)

    def _guess(self, x0: Any, warm_start: bool) -> Guess:
        return read_guess(self._model.layout, self._keys(), x0, warm_start, self._last)

    def __str__(self) -> str:
        return printing.describe(self._declaration)

    def __repr__(self) -> str:
        names = ", ".join(variable.name() for variable in self._declaration.visible[:_NAMES_IN_REPR])
        return f"{type(self).__name__}({names}; status={self._status!r})"
