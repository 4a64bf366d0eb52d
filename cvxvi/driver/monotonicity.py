"""Evidence that F is not monotone: two points at which ⟨F(a) - F(b), a - b⟩ < 0 by more than rounding."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.text import TEXT
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.driver.run import Run
from cvxvi.kkt import curvature
from cvxvi.newton.candidate import Candidate


@dataclass(frozen=True)
class MonotonicitySettings:
    """Where pairs of points are tried. Distances are in scaled variables."""

    margin: float = 1e-7  # the share of its terms that rounding, and the tolerance of C, put into the product
    distances: tuple[float, ...] = (1e-2, 1e-4)  # from the point, since F may be non-monotone only near it
    inward_shares: tuple[float, ...] = (0.0, 0.05, 0.5)  # of the way to the centre, where C has more room
    # The method's path is sampled at geometric shares of its length, since an adaptive step grows so.
    segment_points: int = 120
    first_share: float = 1e-18


SETTINGS = MonotonicitySettings()


@dataclass(frozen=True)
class Evidence:
    """A sentence for the user.

    `suggests_wrong_sign` marks what correct models rarely have: a cost that is concave in its player's own
    variables, or a bounded variable whose own entry of F decreases in it.
    """

    text: str
    suggests_wrong_sign: bool = False
    is_specific: bool = True  # Whether it names points or variables. If not, it only explains a failure.


def evidence_near(run: Run, at: Candidate) -> Evidence | None:
    """Try a pair along a direction in which F's Jacobian at the point has negative curvature."""
    if run.cache.seemed_monotone(run.instance, at):
        return None
    J = run.system.F.jacobian(at.point.x)
    if run.instance.players is None:
        wrong_sign = _describe_decreasing_entry(run, at, J)
    else:
        wrong_sign = _describe_concave_cost(run, at, J, run.instance.players)
    if wrong_sign is not None:
        return Evidence(wrong_sign, suggests_wrong_sign=True)
    direction = curvature.negative_direction(run.system, J, at.scale)
    if direction is None:
        run.cache.note_monotone(run.instance, at)
        return None
    if run.instance.is_rewritten:  # a pair would name hidden variables
        return Evidence("The conditions of this model need not be monotone.", is_specific=False)
    pair = _pair_in_C(run, at, direction)
    return None if pair is None else Evidence(f"F is not monotone: {pair}.")


def evidence_along_run(run: Run, at: Candidate, last_x: Array) -> Evidence | None:
    """Try neighbouring points on the segment from the method's first iterate to its last."""
    if run.start.in_C is None or run.F.jacobian_cost > 1 or run.instance.is_rewritten:
        return None
    first_x = run.start.in_C[: len(last_x)]
    shares = [0.0, 1.0] if run.F.is_affine else np.geomspace(SETTINGS.first_share, 1, SETTINGS.segment_points)
    points = (first_x + share * (last_x - first_x) for share in shares)
    for a, b in itertools.pairwise(points):
        run.clock.check()
        pair = _describe_violation(run, at, a, b)
        if pair is not None:
            return Evidence(f"F is not monotone: {pair}.")
    return None


def _describe_decreasing_entry(run: Run, at: Candidate, J: Jacobian) -> str | None:
    """Look for a variable with a bound whose diagonal entry of the Jacobian is negative."""
    if J.product is not None:
        return None
    n = run.system.n
    lower = run.system.lower[:n]
    upper = run.system.upper[:n]
    is_bounded = (np.isfinite(lower) | np.isfinite(upper)) & (lower < upper)
    slopes = np.where(is_bounded, J.diagonal() / at.scale.metric[:n], 0.0)
    worst = int(np.argmin(slopes))
    if not slopes[worst] < -SETTINGS.margin:
        return None
    direction = np.zeros(n)
    direction[worst] = at.scale.columns[worst]
    pair = _pair_within_bounds(run, at, direction)
    if pair is None:
        return None
    return (
        f"The entry of F for {run.instance.layout.name(worst)} falls as that variable rises: {pair}. "
        "Check its sign: a price pairs with supply minus demand, and a quantity with cost minus revenue."
    )


def _describe_concave_cost(run: Run, at: Candidate, J: Jacobian, players: list[Array]) -> str | None:
    """Look for negative curvature in the Hessian of a player's cost in its own variables."""
    if J.product is not None or not players:
        return None
    n = run.system.n
    owners = np.full(n, -1)
    for player, own_indices in enumerate(players):
        owners[own_indices] = player
    hessians = _diagonal_blocks(J.scaled(rows=np.where(owners >= 0, 1.0, 0.0)), owners)
    direction = curvature.negative_direction(run.system, hessians, at.scale)
    if direction is None:
        return None
    largest = int(np.argmax(abs(direction / at.scale.columns[:n])))
    pair = _pair_within_bounds(run, at, np.where(owners == owners[largest], direction, 0.0))
    if pair is None:
        return None
    return (
        f"The cost of the player of {run.instance.layout.name(largest)} curves down in its own variables: "
        f"{pair}. The point may be only stationary. Check that it is a cost and not a profit."
    )


def _diagonal_blocks(J: Jacobian, owners: Array) -> Jacobian:
    """The entries of J whose row and column have the same owner. An owner of -1 is nobody."""
    rows, cols, values = mx.triplets(J.matrix)
    is_own = owners[rows] == owners[cols]
    matrix = mx.from_triplets(rows[is_own], cols[is_own], values[is_own], J.shape)
    owner_count = owners.max() + 2
    factors = []
    for U, V in J.factors:
        # Each term of rank one in UV is split into one term for each owner.
        u_rows, u_terms, u_values = mx.triplets(U)
        v_terms, v_cols, v_values = mx.triplets(V)
        u_keys = u_terms.astype(int) * owner_count + owners[u_rows] + 1
        v_keys = v_terms.astype(int) * owner_count + owners[v_cols] + 1
        keys, new_terms = np.unique(np.concatenate([u_keys, v_keys]), return_inverse=True)
        new_U = sp.csr_array((u_values, (u_rows, new_terms[: len(u_keys)])), (len(owners), len(keys)))
        new_V = sp.csr_array((v_values, (new_terms[len(u_keys) :], v_cols)), (len(keys), len(owners)))
        factors.append((new_U, new_V))
    return Jacobian(matrix, factors)


def _pair_within_bounds(run: Run, at: Candidate, direction: Array) -> str | None:
    x = at.point.x
    for distance in SETTINGS.distances:
        pair = _describe_violation(run, at, x + distance * direction, x - distance * direction)
        if pair is not None:
            return pair
    return None


def _pair_in_C(run: Run, at: Candidate, direction: Array) -> str | None:
    if not len(run.instance.rows.h) and run.instance.cone is None:
        return _pair_within_bounds(run, at, direction)
    feasible_set = run.feasible_set
    n = len(direction)
    move = SETTINGS.distances[0] * direction
    for share in SETTINGS.inward_shares:
        middle = at.point.x
        if share > 0:
            if feasible_set.centre is None:
                return None
            middle = middle + share * (feasible_set.centre[:n] - middle)
        a = feasible_set.nearest(middle + move)
        b = feasible_set.nearest(middle - move)
        pair = None if a is None or b is None else _describe_violation(run, at, a[:n], b[:n])
        if pair is not None:
            return pair
    return None


def _describe_violation(run: Run, at: Candidate, a: Array, b: Array) -> str | None:
    """State the inequality if the two points, moved within their bounds, violate monotonicity."""
    n = len(a)
    a = np.clip(a, run.system.lower[:n], run.system.upper[:n])
    b = np.clip(b, run.system.lower[:n], run.system.upper[:n])
    Fa = run.F(a)
    Fb = run.F(b)
    move = a - b
    product = float((Fa - Fb) @ move)

    # The product's error has one part from the terms of F, and one from those of a - b.
    x_terms = abs(a) + abs(b)
    F_terms = run.system.linearize(at.point.w).absolute @ x_terms + abs(Fa) + abs(Fb)
    product_terms = F_terms @ abs(move) + abs(Fa - Fb) @ np.where(move != 0, x_terms, 0.0)
    if not product < -SETTINGS.margin * product_terms:
        return None

    moved = int(np.count_nonzero(move))
    shown = np.sort(np.argsort(-abs(move / at.scale.columns[:n]))[: min(TEXT.max_named, moved)])

    def describe(x: Array) -> str:
        entries = [f"{run.instance.layout.name(index)}: {x[index]:.6g}" for index in shown]
        if moved > len(entries):
            entries.append("...")
        return ", ".join(entries)

    return f"⟨F(u) - F(v), u - v⟩ = {product:.3g} < 0 at u = ({describe(a)}) and v = ({describe(b)})"
