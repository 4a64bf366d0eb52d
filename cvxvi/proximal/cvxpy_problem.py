"""The subproblem as a CVXPY problem, which is built once and solved again with new Parameter values.

It is (2.12) times c, in scaled variables. CVXPY's DPP rules allow no product of two Parameters, so each
product is one Parameter, which is named for its factors: `c*F(x)`, `mu*l(x)` and so on.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.repeated import Repeated
from cvxvi.adapter.solvers import rational_power_cones, with_rational_powers
from cvxvi.adapter.values import store
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.kkt import cones
from cvxvi.kkt.scaling import Scale
from cvxvi.model.cone_form import Cloner
from cvxvi.model.instance import Instance
from cvxvi.proximal.distance import Distance, Polyhedron
from cvxvi.proximal.squares import Squares
from cvxvi.proximal.subproblem import Subproblem, kink_multiplier_bounds


@dataclass(frozen=True)
class CvxpyProblemSettings:
    """The numbers that fit the subproblem to a backend's accuracy. Slacks are in scaled variables."""

    # A row with a smaller slack takes the entropy term's limit, zero.
    min_slack: float = 1e-7
    # With a larger slack, the entropy term equals its quadratic model to the backend's accuracy.
    max_slack: float = 1e4
    # The problem is kept while the scale changes by less than this factor, which backends equilibrate away.
    max_scale_change: float = 1e4
    # The objective is divided by its median curvature, but by no less than this share of its largest slope.
    min_objective_unit: float = 1e-3
    # DPP compilation takes memory in proportion to variables times Parameters. Above this product, compiling
    # each solve with the Parameters as constants is leaner and no slower.
    max_dpp_size: float = 2e7


_SETTINGS = CvxpyProblemSettings()


class Form(NamedTuple):
    """What decides the structure of the CVXPY problem, besides the model."""

    reads_slacks: bool
    has_entropy: bool
    backend_cones: frozenset[str]

    @staticmethod
    def of(distance: Distance, backend_cones: frozenset[str]) -> Form:
        return Form(distance.reads_slacks, distance.reads_slacks and distance.mu > 0, backend_cones)


class _Dual(NamedTuple):
    """The constraint's dual value, times `factor`, adds to the multipliers of these rows of G."""

    rows: Array
    constraint: cp.Constraint
    factor: Sparse


class CvxpyProblem:
    """`problem` is what a backend solves, after `load` has set its Parameters. `answer` reads the result.

    Its variable is the model's u = (y, auxiliaries), divided by the scale's column sizes.
    """

    def __init__(self, instance: Instance, polyhedron: Polyhedron, scale: Scale, form: Form) -> None:
        system = instance.system
        self._instance = instance
        self._scale = scale
        self._form = form
        self._column_sizes = scale.columns[: system.N]
        self._row_sizes = scale.rows[system.N :]
        self._G = mx.scaled(mx.sparse(system.G.matrix), 1 / self._row_sizes, self._column_sizes)
        self._u = cp.Variable(system.N, name="y")
        self._y = self._u if system.N == system.n else self._u[: system.n]
        self._c = cp.Parameter(nonneg=True, name="c")
        self._cF = cp.Parameter(system.n, name="c*F(x)")
        self._terms: list[cp.Expression] = [self._cF @ self._y]
        self._constraints: list[cp.Constraint] = []
        self._duals: list[_Dual] = []
        self._right_hand_sides: list[tuple[Array, cp.Parameter]] = []
        self._squares: list[Squares] = []
        self._add_phi()
        self._add_distance(polyhedron)
        self._add_other_rows()
        self._add_other_bounds(polyhedron)
        if not self._constraints:  # SCS takes no problem without a constraint.
            self._constraints.append(cp.Variable(name="unused") == 0)
        self.problem = Repeated(cp.Minimize(sum(self._terms[1:], self._terms[0])), self._constraints)
        variable_count = system.N + 2 * len(polyhedron.b) + len(system.h)
        parameter_count = 2 * system.N + 4 * len(polyhedron.b) + len(system.h)
        self.uses_dpp = variable_count * parameter_count <= _SETTINGS.max_dpp_size

    # The objective and the constraints

    def _add_phi(self) -> None:
        """c φ(y), as a linear part, kinks, smooth terms and cones. The cones include those that define C."""
        instance = self._instance
        self._c_linear = cp.Parameter(instance.system.N, name="c*p")
        self._terms.append(self._c_linear @ self._u)
        self._add_kinks()
        if instance.phi.smooth:
            self._terms.append(self._c * self._smooth_terms())
        for group in instance.system.cones:
            self._add_cones(group)

    def _add_kinks(self) -> None:
        """A kink is the larger of two lines. A Huber term moves part of its argument into a square."""
        instance = self._instance
        low, high = self._kink_bounds = kink_multiplier_bounds(instance)
        self._fixed_multipliers = np.zeros(len(self._row_sizes))
        self._fixed_multipliers[instance.kinks] = np.where(low == high, low, 0.0)
        self._fixed_slopes = instance.system.G.T @ self._fixed_multipliers
        kinks = np.flatnonzero(low < high)
        if not len(kinks):
            return
        rows = instance.kinks.start + kinks
        low, high, kappa = low[kinks], high[kinks], instance.phi.kappa[kinks]
        multiplier_sizes = self._scale.columns[instance.system.N + rows]
        steepest = np.maximum(abs(low), abs(high))
        argument = self._row_values(rows, "kinks")
        epigraph = cp.Variable(len(rows), name="kink")
        cost = (steepest / multiplier_sizes) @ epigraph
        if kappa.any():
            inner = cp.Variable(len(rows), name="huber")
            argument -= cp.multiply(np.sqrt(kappa * multiplier_sizes / self._row_sizes[rows]), inner)
            cost += cp.sum_squares(inner) / 2
        self._terms.append(self._c * cost)
        for slopes in (low / steepest, high / steepest):
            self._require(rows, cp.multiply(slopes, argument) <= epigraph, sp.diags_array(slopes))

    def _smooth_terms(self) -> cp.Expression:
        instance = self._instance
        cloner = Cloner(instance.layout, cp.multiply(self._column_sizes[: instance.system.n], self._y))
        terms = [(weights / self._scale.objective, atom) for weights, atom in instance.phi.smooth]
        with deep_recursion([atom for _, atom in terms]):
            total = cloner.total(terms)
            return total if "power" in self._form.backend_cones else with_rational_powers(total)

    def _add_cones(self, group: cones.ConeGroup) -> None:
        """An equation sets a variable to the cones' slacks, so that its dual gives their multipliers."""
        system = self._instance.system
        if group.name not in self._form.backend_cones and (squares := Squares.of(system, group)) is not None:
            self._add_squares(squares)
            return
        rows = group.index.ravel() - system.N
        slacks = cp.Variable(group.index.shape, name=f"{group.name} cone")
        if isinstance(group, cones.Power) and group.name not in self._form.backend_cones:
            self._constraints += rational_power_cones(slacks, group.alpha)
        else:
            self._constraints += group.for_cvxpy(slacks)
        to_standard = group.scaled(self._scale.columns).to_standard(dual=False)
        equation = to_standard @ self._row_values(rows, "cones") + cp.vec(slacks, order="C") == 0
        self._require(rows, equation, to_standard.T)

    def _add_squares(self, squares: Squares) -> None:
        rows = squares.argument_rows.ravel()
        weights = np.repeat(squares.weights, squares.argument_rows.shape[1])
        arguments = cp.Variable(len(rows), name="squared")
        self._constraints.append(self._row_values(rows, "squares") + arguments == 0)
        scaled_weights = weights * self._row_sizes[rows] ** 2 / self._scale.objective
        self._terms.append(self._c * (scaled_weights @ cp.square(arguments)))
        self._squares.append(squares)

    def _add_distance(self, polyhedron: Polyhedron) -> None:
        """D(y, x) up to a constant, and Ay <= b. The squares of the bounds make the diagonal H."""
        n, general_count = polyhedron.n, polyhedron.general_count
        row_count = len(polyhedron.b)
        self._H = cp.Parameter(n, nonneg=True, name="H")
        self._Hx = cp.Parameter(n, name="H*x")
        self._terms += [self._H @ cp.square(self._y) / 2, -self._Hx @ self._y]
        self._slack_sizes = np.sqrt(polyhedron.squared_entries @ self._column_sizes[:n] ** 2)
        if not row_count:
            return
        A = mx.scaled(mx.sparse(polyhedron.A), 1 / self._slack_sizes, self._column_sizes[:n])
        if general_count and self._form.reads_slacks:
            self._root_w = cp.Parameter(general_count, name="sqrt(w)")
            self._root_w_Ax = cp.Parameter(general_count, name="sqrt(w)*A@x")
            row_values = cp.Constant(A[:general_count], name="A_general") @ self._y
            self._terms.append(cp.sum_squares(cp.multiply(self._root_w, row_values) - self._root_w_Ax) / 2)
        # Each row is divided by its slack at x if that exceeds 1, so that a far bound does no harm.
        self._row_scale = cp.Parameter(row_count, name="row_scale")
        self._b = cp.Parameter(row_count, name="b")
        Ay = cp.multiply(self._row_scale, cp.Constant(A, name="A") @ self._y)
        if not self._form.has_entropy:
            self._rows_of_A: cp.Constraint = Ay <= self._b
            self._constraints.append(self._rows_of_A)
            return
        self._lx = cp.Parameter(row_count, name="l(x)")
        self._mu_lx = cp.Parameter(row_count, name="mu*l(x)")
        ly = cp.Variable(row_count, name="l(y)")
        entropy = cp.Variable(row_count, name="entropy")
        self._rows_of_A = Ay + ly == self._b
        self._constraints += [self._rows_of_A, cp.rel_entr(ly, self._lx) <= entropy]
        self._terms.append(self._mu_lx @ (entropy - ly))

    def _add_other_rows(self) -> None:
        """The equalities, and the inequalities that CVXPY's cone form brought."""
        instance, system = self._instance, self._instance.system
        is_other = ~system.in_cones[system.N :]
        is_other[instance.inequalities] = False
        is_other[instance.kinks] = False
        multiplier_bounds = system.lower[system.N :]
        equalities = np.flatnonzero(is_other & (multiplier_bounds < 0))
        if len(equalities):
            self._require(equalities, self._row_values(equalities, "equalities") == 0)
        inequalities = np.flatnonzero(is_other & (multiplier_bounds == 0))
        if len(inequalities):
            self._require(inequalities, self._row_values(inequalities, "inequalities") <= 0)

    def _add_other_bounds(self, polyhedron: Polyhedron) -> None:
        self._other_bounds = _other_bounds(self._instance, polyhedron)
        self._bound_parameters: dict[str, cp.Parameter] = {}
        for name, columns in self._other_bounds.items():
            if not len(columns):
                continue
            bound = self._bound_parameters[name] = cp.Parameter(len(columns), name=name)
            entries = self._u[columns]
            if name == "fixed":
                self._constraints.append(entries == bound)
            elif name == "lower":
                self._constraints.append(entries >= bound)
            else:
                self._constraints.append(entries <= bound)

    def _row_values(self, rows: Array, name: str) -> cp.Expression:
        """Gu - h on these rows."""
        h = cp.Parameter(len(rows), name=f"h_{name}")
        self._right_hand_sides.append((rows, h))
        return cp.Constant(self._G[rows], name=f"G_{name}") @ self._u - h

    def _require(self, rows: Array, constraint: cp.Constraint, factor: sp.sparray | None = None) -> None:
        self._constraints.append(constraint)
        self._duals.append(
            _Dual(rows, constraint, mx.sparse(sp.eye_array(len(rows)) if factor is None else factor))
        )

    # Reuse

    def fits(self, instance: Instance, polyhedron: Polyhedron) -> bool:
        """Whether new Parameter values are enough to turn this into the instance's subproblem."""
        old = self._instance
        if old.system.G is not instance.system.G or old.kinks != instance.kinks:
            return False
        if old.phi is not instance.phi and (old.phi.smooth or instance.phi.smooth):
            return False
        pairs = [
            (old.rows.cols, instance.rows.cols),
            (old.rows.coef, instance.rows.coef),
            (old.rows.fixes, instance.rows.fixes),
            (old.phi.kappa, instance.phi.kappa),
            *zip(self._kink_bounds, kink_multiplier_bounds(instance), strict=True),
            *zip(self._other_bounds.values(), _other_bounds(instance, polyhedron).values(), strict=True),
        ]
        return all(np.array_equal(*pair) for pair in pairs)

    def suits(self, scale: Scale) -> bool:
        """Whether the scale is near enough to the one in which this problem is written."""
        changes = scale.columns[: len(self._column_sizes)] / self._column_sizes
        return bool(abs(np.log(changes)).max() < np.log(_SETTINGS.max_scale_change))

    # One solve

    def load(self, instance: Instance, subproblem: Subproblem) -> None:
        """Set every Parameter."""
        system, distance = instance.system, subproblem.distance
        n = system.n
        sizes = self._column_sizes[:n]
        objective_scale = self._scale.objective
        g = subproblem.g * sizes / objective_scale
        linear = np.zeros(system.N)
        if subproblem.includes_phi:
            linear = (system.p + self._fixed_slopes) * self._column_sizes / objective_scale
        for squares in self._squares:
            linear[squares.epigraph_columns] = 0.0
        e = distance.coordinate_weights * sizes**2 / (subproblem.c * objective_scale)
        w = distance.row_weights * self._slack_sizes**2 / (subproblem.c * objective_scale)

        # Backends' tolerances are partly absolute, so the objective is scaled to a curvature of about 1.
        curvatures = np.sort(np.concatenate([e[e > 0], w[w > 0]]))
        largest_slope = max(abs(g + linear[:n]).max(), abs(linear[n:]).max(initial=0.0))
        unit = max(curvatures[len(curvatures) // 2], _SETTINGS.min_objective_unit * largest_slope)
        self._objective_unit = unit * objective_scale

        store(self._c, np.array(1 / unit if subproblem.includes_phi else 0.0))
        store(self._cF, g / unit)
        store(self._c_linear, linear / unit)
        H = e / unit
        if len(w):
            H += self._load_rows_of_A(subproblem, w / unit)
        store(self._H, H)
        store(self._Hx, H * subproblem.x / sizes)
        for rows, parameter in self._right_hand_sides:
            store(parameter, system.h[rows] / self._row_sizes[rows])
        for name, parameter in self._bound_parameters.items():
            bounds = system.upper if name == "upper" else system.lower
            store(parameter, (bounds[:n] / sizes)[self._other_bounds[name]])

    def _load_rows_of_A(self, subproblem: Subproblem, w: Array) -> Array:
        """Set the Parameters of A's rows, given their weights. Return what the bounds add to H."""
        mu, polyhedron = subproblem.distance.mu, subproblem.distance.polyhedron
        general_count = polyhedron.general_count
        slacks = subproblem.slacks / self._slack_sizes
        row_scale = 1 / np.maximum(slacks, 1.0)
        store(self._row_scale, row_scale)
        store(self._b, row_scale * polyhedron.b / self._slack_sizes)
        if self._form.has_entropy:
            has_slack = slacks > _SETTINGS.min_slack
            is_far = slacks > _SETTINGS.max_slack
            store(self._lx, np.where(has_slack, slacks * row_scale, 1.0))
            store(self._mu_lx, np.where(has_slack & ~is_far, mu * w * slacks / row_scale, 0.0))
            w = np.where(is_far, (1 + mu) * w, w)
        if general_count and self._form.reads_slacks:
            root_w = np.sqrt(w[:general_count])
            store(self._root_w, root_w)
            store(
                self._root_w_Ax,
                root_w * (polyhedron.general @ subproblem.x) / self._slack_sizes[:general_count],
            )
        return np.bincount(polyhedron.bound_columns, w[general_count:], polyhedron.n)

    def answer(self, instance: Instance, subproblem: Subproblem) -> Array | None:
        """(u, z) after a solve, then the multipliers of the bounds in A. None if u is not finite."""
        if self._u.value is None or not np.isfinite(self._u.value).all():
            return None
        distance = subproblem.distance
        polyhedron = distance.polyhedron
        u = self._u.value * self._column_sizes
        z = np.zeros(len(self._row_sizes))
        for dual in self._duals:
            z[dual.rows] += dual.factor @ np.ravel(dual.constraint.dual_value)
        z *= self._objective_unit / self._row_sizes
        if subproblem.includes_phi:
            z += self._fixed_multipliers
        for squares in self._squares:
            squares.complete(instance.system, u, z, subproblem.includes_phi)
        if not len(polyhedron.b):
            return np.concatenate([u, z])
        # A row's multiplier is the derivative of its entropy term, which the dual gives, and of its square.
        of_rows = np.ravel(self._rows_of_A.dual_value) * self._row_scale.value
        of_rows *= self._objective_unit / self._slack_sizes
        of_rows += distance.row_weights / subproblem.c * (polyhedron @ (u[: polyhedron.n] - subproblem.x))
        z[instance.inequalities] = of_rows[: polyhedron.general_count]
        return np.concatenate([u, z, of_rows[polyhedron.general_count :]])


def _other_bounds(instance: Instance, polyhedron: Polyhedron) -> dict[str, Array]:
    """The coordinates that an equality or φ's domain fixes, bounds below and bounds above."""
    lower = instance.system.lower[: polyhedron.n]
    upper = instance.system.upper[: polyhedron.n]
    return {
        "fixed": np.flatnonzero((lower == upper) & (polyhedron.lower < polyhedron.upper)),
        "lower": np.flatnonzero((lower > polyhedron.lower) & (lower < upper)),
        "upper": np.flatnonzero((upper < polyhedron.upper) & (lower < upper)),
    }


class CvxpyProblems:
    """Keeps one CVXPY problem of each form from one solve to the next.

    `latest` is the one that last served a method's subproblem, which is what `Problem.subproblem` shows.
    """

    def __init__(self) -> None:
        self._problems: dict[Form, CvxpyProblem] = {}
        self.latest: CvxpyProblem | None = None

    def get(self, instance: Instance, polyhedron: Polyhedron, scale: Scale, form: Form) -> CvxpyProblem:
        scale = scale.uniform()
        kept = self._problems.get(form)
        if kept is None or not (kept.fits(instance, polyhedron) and kept.suits(scale)):
            self._problems[form] = CvxpyProblem(instance, polyhedron, scale.admissible(instance.system), form)
        return self._problems[form]
