"""The variational inequality as a method sees it: F, φ, the polyhedron and the proximal maps."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cvxvi.adapter.text import show
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.clock import Clock
from cvxvi.errors import ModelError, StepRejected
from cvxvi.kkt.operator import Affine, Operator
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point
from cvxvi.newton import attempt
from cvxvi.newton.search import Search
from cvxvi.proximal.arguments import check_range
from cvxvi.proximal.distance import DEFAULT_MU, Distance
from cvxvi.proximal.prox import Prox
from cvxvi.proximal.refinement import SETTINGS
from cvxvi.proximal.subproblem import Subproblem


class VI:
    """The first argument of a method. Vectors are flat, and in the user's own units.

    `F` and the proximal maps raise `StepRejected` if F is not finite, or if the backend has no answer.

    Attributes:
        metric: The weights of the Euclidean norm. They are ones, unless the method is an adaptive built-in
            one, for which they and the weights of D are those of the scaled variables.
        first_iteration: The index k of the start, which is not zero after a change of scaling.
        method_name: What the history calls the method that is running.
        last_step: The c of the method's last subproblem.
        last_answer: The primal-dual answer to that subproblem.
        last_answer_with_phi: The same for the last subproblem or projection in which φ took part.
    """

    def __init__(
        self, prox: Prox, F: Operator, start: Point, scale: Scale, is_scaled: bool, clock: Clock
    ) -> None:
        self._prox = prox
        self._instance = prox.instance
        self._n = len(start.x)
        self._F = F
        self._scale = scale
        self._is_scaled = is_scaled
        self._clock = clock
        self._last_F = start.x, start.F
        self._distances: dict[float, Distance] = {}
        self.metric = scale.metric[: self._n] if is_scaled else np.ones(self._n)
        self.first_iteration = 0
        self.method_name = ""
        self.last_step = 0.0
        self.last_answer = start.w
        self.last_answer_with_phi = start.w

    @cached_property
    def A(self) -> Matrix:
        """The user's affine inequalities are Ax <= b, with the bounds last. A large A is sparse."""
        return self._prox.polyhedron.A.copy()

    @cached_property
    def b(self) -> Array:
        return self._prox.polyhedron.b.copy()

    def F(self, x: ArrayLike) -> Array:
        """F(x). A second call at the same point costs no evaluation."""
        self._clock.check()
        x = self.vector(x, "The x of vi.F")
        if not np.array_equal(x, self._last_F[0]):
            self._last_F = x, self._F(x)
        value = self._last_F[1]
        if not np.isfinite(value).all():
            raise StepRejected(f"the entry of F for {self._first_not_finite(value)} is NaN or infinite")
        return value.copy()

    def phi(self, x: ArrayLike) -> float:
        """φ(x), or NaN where its formula fails, as that of `cp.matrix_frac` does at a singular matrix."""
        try:
            return self._instance.phi(self.vector(x, "The x of vi.phi"))
        except np.linalg.LinAlgError:
            return np.nan

    def distance(self, y: ArrayLike, x: ArrayLike, mu: float = DEFAULT_MU) -> float:
        """D(y, x), the paper's (2.4)."""
        return self.D(mu)(self.vector(y, "The y of vi.distance"), self.vector(x, "The x of vi.distance"))

    def prox(self, x: ArrayLike, g: ArrayLike, c: float, mu: float = DEFAULT_MU) -> Array:
        """The y in C that minimises ⟨g, y⟩ + φ(y) + D(y, x)/c, which is the paper's (2.12)."""
        return self._step("vi.prox", x, g, c, self.D(mu))

    def euclidean_prox(self, x: ArrayLike, g: ArrayLike, c: float) -> Array:
        """The y in C that minimises ⟨g, y⟩ + φ(y) + ‖y - x‖²/(2c)."""
        return self._step("vi.euclidean_prox", x, g, c, self._euclidean)

    def project(self, x: ArrayLike) -> Array:
        """The point of C, and of φ's domain, that is nearest to x."""
        x = self.vector(x, "The x of vi.project")
        subproblem = Subproblem(x, np.zeros(self._n), 1.0, self._euclidean, includes_phi=False)
        return self._prox.solve(subproblem, self._scale)[: self._n]

    # What the built-in methods use besides

    def D(self, mu: float) -> Distance:
        """The distance as an object, which also has the norm ‖A·‖."""
        check_range("mu", mu, 1.0, allows_zero=True, error=ModelError)
        if mu not in self._distances:
            if self._is_scaled:
                self._distances[mu] = Distance.scaled(self._prox.polyhedron, mu, self._scale)
            else:
                self._distances[mu] = Distance.unscaled(self._prox.polyhedron, mu)
        return self._distances[mu]

    def projected_step(self, x: Array, g: Array, t: float, includes_phi: bool) -> Array:
        """As `euclidean_prox`, but it is not counted as a subproblem, and need not go to the backend."""
        subproblem = Subproblem(x, g, t, self._euclidean, includes_phi)
        answer = self._prox.solve_auxiliary(subproblem, self._scale)
        if includes_phi:
            self.last_answer_with_phi = answer
        return answer[: self._n]

    def subgradient(self, x: Array) -> Array:
        """A subgradient of φ at x."""
        by_chain_rule = self._instance.phi.subgradient(x)
        if by_chain_rule is not None:
            return by_chain_rule
        # Fix x, and drop F and the constraints. The multipliers that hold x fixed are then a subgradient.
        model = self._instance.system
        lower, upper = model.lower.copy(), model.upper.copy()
        lower[: self._n] = upper[: self._n] = x
        constraint_rows = slice(model.N, model.N + self._instance.kinks.start)
        lower[constraint_rows] = upper[constraint_rows] = 0.0
        zeros = np.zeros(self._n)
        system = replace(model, F=Affine.diagonal(zeros, x, zeros), lower=lower, upper=upper)
        search = Search(system, self._scale, SETTINGS.tolerance, self._clock)
        attempt.run(search, system.at(np.clip(0.0, lower, upper)), self._scale, warm=False)
        if search.best is None or search.residual > SETTINGS.usable_residual:
            raise StepRejected("no subgradient of phi was found")
        return search.best.point.kkt_residual[: self._n]

    def vector(self, value: object, what: str) -> Array:
        """A copy of a method's vector, which is checked. `what` names it in an error."""
        try:
            vector = np.array(value)
        except ValueError:  # The nested lists are ragged.
            vector = np.array(None)
        if vector.dtype.kind not in "biuf":
            raise ModelError(f"{what} must be a vector of {self._n} real numbers, but is {show(value)}.")
        if vector.shape != (self._n,):
            raise ModelError(
                f"{what} must be a flat vector of shape ({self._n},), but has shape {vector.shape}."
            )
        if not np.isfinite(vector).all():
            raise StepRejected(f"t{what[1:]} is NaN or infinite at {self._first_not_finite(vector)}")
        return vector.astype(float, copy=False)

    @cached_property
    def _euclidean(self) -> Distance:
        return Distance.euclidean(self._prox.polyhedron, self.metric)

    def _step(self, name: str, x: ArrayLike, g: ArrayLike, c: float, distance: Distance) -> Array:
        check_range(f"The step c of {name}", c, error=ModelError)
        subproblem = Subproblem(
            self.vector(x, f"The x of {name}"), self.vector(g, f"The g of {name}"), c, distance
        )
        self.last_answer = self.last_answer_with_phi = self._prox.solve(subproblem, self._scale)
        self.last_step = float(c)
        return self.last_answer[: self._n].copy()

    def _first_not_finite(self, vector: Array) -> str:
        return self._instance.layout.name(int(np.argmin(np.isfinite(vector))))
