"""The problem that users declare. It checks the model, compiles it, runs a solve and writes the answer."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.copying import pickling_order, reserve_ids
from cvxvi.adapter.values import copy_of, leaf_value, store
from cvxvi.autodiff.matrices import Array
from cvxvi.driver import declared, outcome
from cvxvi.driver.cache import SolveCache
from cvxvi.driver.guess import read_guess
from cvxvi.driver.options import Options
from cvxvi.driver.solve import solve
from cvxvi.driver.stages import STAGES, Stage
from cvxvi.driver.start import Guess
from cvxvi.errors import ModelError, SolverError
from cvxvi.listing.outline import Outline
from cvxvi.listing.values import DualPositions, dual_positions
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
# The attributes that a pickled or copied problem makes anew.
_DERIVED = ("_model", "_cache", "_sensitivities", "_outline", "_dual_positions", "_uncompiled_parameters")


class Snapshot(NamedTuple):
    """All that a solve writes."""

    status: str | None
    last: Array | None
    solution: Solution | None
    values: list[tuple[cp.Variable, Any]]


class Problem:
    """A variational inequality: find x in C with ⟨F(x), y - x⟩ + phi(y) - phi(x) >= 0 for all y in C.

    With C the whole space and no phi, that is F(x) = 0. With x >= 0, it is the complementarity problem
    0 <= x ⊥ F(x) >= 0. With F the gradient of a convex f, it minimises f + phi over C.

    Args:
        F: Maps each variable, or each slice of one, to an expression of its shape or to a NumPy function.
            With one variable, the expression is enough.
        phi: A scalar expression that is convex by the DCP rules. It need not be smooth.
        constraints: CVXPY constraints. With the variables' attributes, they define C.

    Raises:
        ModelError: If the model is not of this form.

    Example:
        A price is paired with supply minus demand, and a quantity with its cost minus the price.

        >>> price, quantity = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
        >>> market = cvxvi.Problem({price: quantity - (10 - price), quantity: 2 + quantity - price})
        >>> print(market.solve().status, price.value.round(6), quantity.value.round(6))
        optimal 6.0 4.0
    """

    _stages: Sequence[Stage] = STAGES
    _status: str | None
    _last: Array | None  # the last point w, which holds the multipliers too
    _solution: Solution | None  # the same with the Parameters' values, if it is a solution

    def __init__(self, F: Any, phi: Any = 0, constraints: Any = ()) -> None:
        self._declare(Declaration(F, phi, constraints))

    @property
    def F(self) -> dict[cp.Variable, cp.Expression]:
        """The map F, as a new dict from each of its variables to that variable's entry.

        Example:
            >>> x = cp.Variable(value=3.0)
            >>> print(cvxvi.Problem(2 * x - 1).F[x].value)
            5.0
        """
        entries = self._declaration.F.items()
        return {variable: entry for variable, entry in entries if not isinstance(variable, HiddenVariable)}

    @property
    def phi(self) -> cp.Expression:
        """The convex function phi, as a scalar expression.

        Example:
            >>> x = cp.Variable(2, value=[3.0, -4.0])
            >>> print(cvxvi.Problem(x, cp.norm1(x)).phi.value)
            7.0
        """
        return self._declaration.phi

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The constraints, as a new flat list. The variables' attributes are not among them.

        Example:
            >>> x = cp.Variable()
            >>> problem = cvxvi.Problem(x - 3, constraints=[x <= 1])
            >>> result = problem.solve()
            >>> print(problem.constraints[0].dual_value.round(6))
            2.0
        """
        return list(self._declaration.constraints)

    @property
    def status(self) -> str | None:
        """The status of the last solve, or None before the first.

        Example:
            >>> x = cp.Variable()
            >>> problem = cvxvi.Problem(x, constraints=[x >= 1, x <= 0])
            >>> print(problem.status, problem.solve().status, problem.status)
            None infeasible infeasible
        """
        return self._status

    def variables(self) -> list[cp.Variable]:
        """The variables, in the order in which an iterate's `x` holds them.

        Returns:
            The keys of F, and then the variables that stand only in phi or the constraints.

        Example:
            >>> x, t = cp.Variable(name="x"), cp.Variable(name="t")
            >>> [variable.name() for variable in cvxvi.Problem({x: x - 1}, t, [t >= x]).variables()]
            ['x', 't']
        """
        return list(self._declaration.visible)

    def parameters(self) -> list[cp.Parameter]:
        """The Parameters that the model reads.

        Returns:
            Those of F, phi, the constraints and the variables' bounds, each once.

        Example:
            >>> x, cost = cp.Variable(), cp.Parameter(name="cost")
            >>> [parameter.name() for parameter in cvxvi.Problem(x - cost).parameters()]
            ['cost']
        """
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

        By default Newton steps are tried first, and the proximal method takes over if they fail.

        Args:
            method: "extragradient" (Algorithm 2.4), "linesearch" (Algorithm 3.1), an `Extragradient` or a
                `LineSearch`, or a function `(vi, x)` of your own that yields iterates.
            accelerate: True tries Newton steps on the model first and between the method's iterations, which
                it extrapolates. "anderson" only extrapolates. False runs the method as it is.
            solver: A CVXPY solver that solves every proximal subproblem. None takes the fastest route.
            solver_opts: Options for that solver.
            refine: Whether Newton steps refine the solver's answers. If not, it alone solves subproblems.
            tol: The residual at which a point is optimal.
            max_iters: The most iterations of the method. Newton steps do not count, but 0 allows none.
            time_limit: The most seconds. One subproblem or factorisation may overrun it.
            x0: The start, as {variable: value}, or as a value if F has one key. It is moved into C.
            warm_start: Whether the entries that x0 does not give start from the variables' values, or else
                from the last solution.
            verbose: Whether to print each stage, iterate and Newton step.
            callback: Called with each iterate, which has `k`, `x`, `residual` and `step`. Returning True
                stops the run.
            requires_grad: Accepted as in CVXPY. Any solution can be differentiated without it.

        Returns:
            A `Result`, with one of these statuses.

            - "optimal": its residual is at most `tol`.
            - "optimal_inaccurate": progress stopped at a residual between `tol` and 1e-4. This warns.
            - "user_limit": a limit or the callback ended the run. It has the best point of C. This warns.
            - "infeasible": a certificate proves that C is empty, or that it misses the domain of phi.
            - "unbounded": a certificate proves that there is no solution, and gives a ray of C.

        Raises:
            ModelError: If a Parameter has no value, x0 does not fit, or the work cannot fit in memory.
            SolverError: If the run fails or gets nowhere. Its `result` holds the best point reached.

        Example:
            >>> x = cp.Variable(2)
            >>> problem = cvxvi.Problem(x - np.array([3, 0.5]), cp.norm1(x), [x >= 0])
            >>> print(problem.solve().status, x.value.round(6))
            optimal [2. 0.]
            >>> result = problem.solve("linesearch", solver="CLARABEL", accelerate=False, warm_start=False)
            >>> print(result.status, result.backend.name, result.newton_steps)
            optimal CLARABEL 0
        """
        began = time.perf_counter()
        options = Options.of(
            method,
            solver,
            solver_opts,
            refine,
            accelerate=accelerate,
            tol=tol,
            max_iters=max_iters,
            time_limit=time_limit,
            verbose=verbose,
            callback=declared.in_visible_terms(self._declaration, self._model, callback),
        )
        with np.errstate(all="ignore"):
            instance = self._instance()
            parameters = self._reformulation.declaration.parameters
            parameter_values = list(zip(parameters, self._model.parameter_values(), strict=True))
            guess = x0 if isinstance(x0, Guess) else self._guess(x0, warm_start)
            self._solution = None
            try:
                result, w = self._run(instance, options, guess, began)
            except BaseException as error:
                self._note_failure(error, parameter_values)
                raise
        self._status = result.status
        self._last = w
        if w is not None and result.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            self._solution = Solution(parameter_values, w)
        self._model.write(result._values)
        self._reformulation.write_duals()
        self._complete(result, parameter_values)
        if result.status in (cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
            outcome.warn(f"{result.status}: {result.message}")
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

    @property
    def subproblem(self) -> cp.Problem:
        """The proximal subproblem (2.12), as the CVXPY problem that a backend solves.

        It minimises ⟨F(x), y⟩ + phi(y) + D(y, x)/c over y in C, in scaled variables. D has a `cp.rel_entr`
        term. Its Parameters are set anew in every iteration.

        Example:
            >>> x = cp.Variable(2, nonneg=True)
            >>> subproblem = cvxvi.Problem(x - 1).subproblem
            >>> cp.rel_entr in subproblem.atoms(), subproblem.is_dpp()
            (True, True)
        """
        with np.errstate(all="ignore"):
            return standalone.subproblem(self._instance(), self._cache.subproblems)

    def gap(self, mu: float = 0.01) -> float:
        """The gap function (2.6) at the variables' values x.

        It is the minimum over y in C of ⟨F(x), y - x⟩ + phi(y) - phi(x) + D(y, x).

        Args:
            mu: The weight of the entropy term in D, in [0, 1).

        Returns:
            A number that is at most 0 for x in C, and is 0 exactly if x is a solution.

        Raises:
            ModelError: If a variable has no value.

        Example:
            >>> x = cp.Variable(nonneg=True, value=3.0)
            >>> print(round(cvxvi.Problem(x - 1).gap(mu=0), 6))
            -2.0
        """
        check_range("mu", mu, 1.0, allows_zero=True)
        visible = self._declaration.visible
        for variable in visible:
            if leaf_value(variable) is None:
                raise ModelError(f"The variable {variable.name()} has no value. Solve first, or give it one.")
        with np.errstate(all="ignore"):
            x = self._guess(None, warm_start=True).x
            if np.isnan(x).any():
                raise ModelError("The gap of this model depends on its multipliers too. Solve first.")
            return standalone.gap(self._instance(), self._cache.subproblems, x, mu)

    def __str__(self) -> str:
        return printing.describe(self._declaration)

    def __repr__(self) -> str:
        names = ", ".join(variable.name() for variable in self._declaration.visible[:_NAMES_IN_REPR])
        return f"{type(self).__name__}({names}; status={self._status!r})"

    def __getstate__(self) -> tuple[list[Any], dict[str, Any]]:
        state = {name: value for name, value in vars(self).items() if name not in _DERIVED}
        return pickling_order(self._expressions()), state

    def __setstate__(self, pickled: tuple[list[Any], dict[str, Any]]) -> None:
        nodes, state = pickled
        vars(self).update(state)
        reserve_ids(nodes)
        self._forget_compilation()

    # Declaring and compiling. A game overrides some of these.

    def _declare(self, declaration: Declaration, reformulation: Reformulation | None = None) -> None:
        self._declaration = declaration
        self._reformulation = reformulation or Reformulation.of(declaration)
        self._status = None
        self._last = None
        self._solution = None
        self._forget_compilation()

    def _forget_compilation(self) -> None:
        self._model = self._compile()
        self._cache = SolveCache()
        self._sensitivities = Sensitivities(self._reformulation, self._model, self._cache)

    def _compile(self) -> Model:
        return Model(self._reformulation.declaration)

    def _instance(self) -> Instance:
        return self._model.instance()

    def _expressions(self) -> list[Any]:
        """The roots of all the expression trees that the problem holds."""
        roots: list[Any] = []
        for declaration in (self._declaration, self._reformulation.declaration):
            roots += [*declaration.variables, *declaration.F.values(), declaration.phi]
            roots += [*declaration.constraints, *declaration.attributes]
        return roots

    def _keys(self) -> list[cp.Variable]:
        """The variables that the user paired with F."""
        return list(self.F)

    # Running a solve.

    def _guess(self, x0: Any, warm_start: bool) -> Guess:
        return read_guess(self._model.layout, self._keys(), x0, warm_start, self._last)

    def _run(
        self, instance: Instance, options: Options, guess: Guess, began: float
    ) -> tuple[Result, Array | None]:
        """Solve the compiled model, and check that the status is true of the declared one."""
        options.backend.require_cones(instance)
        result, w = solve(instance, options, guess, self._cache, began, self._stages)
        if w is not None and result.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            self._audit(instance, result, w)
        if result.status == cp.UNBOUNDED and self._reformulation.declaration is not self._declaration:
            declared.check_for_infeasibility(self._declaration, self._reformulation, result, options, began)
        return result, w

    def _audit(self, instance: Instance, result: Result, w: Array) -> None:
        declared.audit(self._model, instance, result, w)

    def _current(self) -> Sensitivity:
        return self._sensitivities.current(self._solution, self._status)

    def _no_values(self) -> dict[int, Any]:
        """None for the id of each variable and constraint, as in a result that has no point."""
        return dict.fromkeys([x.id for x in self.variables()] + [c.id for c in self.constraints])

    def _snapshot(self) -> Snapshot:
        plain = self._reformulation.declaration
        constraints = [*self._declaration.constraints, *plain.constraints]
        leaves = [*plain.variables, *(dual for c in constraints for dual in c.dual_variables)]
        return Snapshot(
            self._status, self._last, self._solution, [(leaf, leaf_value(leaf)) for leaf in leaves]
        )

    def _restore(self, snapshot: Snapshot) -> None:
        self._status = snapshot.status
        self._last = snapshot.last
        self._solution = snapshot.solution
        for leaf, value in snapshot.values:
            store(leaf, value)

    # Completing a result.

    def _complete(self, result: Result, parameter_values: Sequence[tuple[cp.Parameter, Any]]) -> None:
        """Turn a result of the compiled model into one of the declared model."""
        result._values = self._reformulation.declared_values(result._values, self._declaration)
        result._parameters = {parameter.id: value for parameter, value in parameter_values}
        for parameter in self._uncompiled_parameters:
            result._parameters[parameter.id] = copy_of(leaf_value(parameter))
        result._duals = self._dual_positions
        result._outline = self._outline

    def _note_failure(
        self, error: BaseException, parameter_values: Sequence[tuple[cp.Parameter, Any]]
    ) -> None:
        """Set the status, and complete the exception's result. The variables keep their values."""
        if isinstance(error, SolverError):
            self._status = cp.SOLVER_ERROR
        result = getattr(error, "result", None)
        if not isinstance(result, Result) or result._outline is not None:  # It is another problem's.
            return
        snapshot = self._snapshot()
        self._model.write(result._values)  # Only this gives a cone's dual the form that users see.
        self._restore(snapshot)
        self._complete(result, parameter_values)

    @cached_property
    def _uncompiled_parameters(self) -> list[cp.Parameter]:
        """Those that the solution does not depend on, such as a player's fixed cost."""
        compiled = {id(parameter) for parameter in self._reformulation.declaration.parameters}
        written = [*self._declaration.parameters, *tree.parameters(self._declaration.costs)]
        return [parameter for parameter in written if id(parameter) not in compiled]

    @cached_property
    def _dual_positions(self) -> DualPositions:
        return dual_positions(self.constraints)

    @cached_property
    def _outline(self) -> Outline:
        dual_sources = {constraint.id: source.id for constraint, source in self._reformulation.duals}
        declared_count = len(self._declaration.constraints)
        return Outline(self.variables(), self.parameters(), self.constraints, dual_sources, declared_count)
