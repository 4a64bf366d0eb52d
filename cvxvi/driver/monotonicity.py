"""Evidence that F is not monotone: two points at which ⟨F(a) - F(b), a - b⟩ is negative beyond doubt."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.driver.run import Run
from cvxvi.kkt import curvature
from cvxvi.newton.candidate import Candidate

# The share of the terms that rounding in F, and a tolerance on the constraints, may account for.
_DOUBT = 1e-7
_LENGTHS = (1e-2, 1e-4)  # of a pair's distance from the point, in natural units. A bend may be local
_INWARD = (0.0, 0.05, 0.5)  # shares of the way to the centre of C, where a pair has more room
_SHARES = np.geomspace(1e-18, 1, 120)  # of a segment. An adaptive step grows geometrically, and so do these
_MOST_NAMES = 4


@dataclass(frozen=True)
class Evidence:
    """A mistake is a bend that right models rarely have: in a player's own cost, or a bounded variable's own
    F.
    """

    text: str
    suggests_wrong_sign: bool


def evidence_near(run: Run, at: Candidate) -> Evidence | None:
    """Look where F's Jacobian at the point suggests a pair."""
    if run.cache.seemed_monotone(run.instance, at):
        return None
    J = run.system.F.jacobian(at.point.x)
    if (mistake := (_own_slope if run.instance.players is None else _own_cost)(run, at, J)) is not None:
        return Evidence(mistake, suggests_wrong_sign=True)
    if (direction := curvature.negative_direction(run.system, J, at.scale)) is None:
        run.cache.note_monotone(run.instance, at)
        return None
    if run.instance.is_rewritten:  # a pair would be one of hidden variables
        return Evidence("The conditions of this model need not be monotone.", suggests_wrong_sign=False)
    pair = _pair_in_C(run, at, direction)
    return None if pair is None else Evidence(f"F is not monotone: {pair}.", suggests_wrong_sign=False)


def evidence_along_run(run: Run, at: Candidate, last: Array) -> Evidence | None:
    """Look between neighbours on the segment from the method's first iterate to its last."""
    if (first := run.start.in_C) is None or run.F.jacobian_cost > 1 or run.instance.is_rewritten:
        return None
    shares = (0.0, 1.0) if run.F.is_affine else _SHARES
    points = (first[: len(last)] + share * (last - first[: len(last)]) for share in shares)
    for a, b in itertools.pairwise(points):
        run.clock.check()
        if (pair := _violation(run, at, a, b)) is not None:
            return Evidence(f"F is not monotone: {pair}.", suggests_wrong_sign=False)
    return None


def _own_slope(run: Run, at: Candidate, J: Jacobian) -> str | None:
    system, n = run.system, run.system.n
    lower, upper = system.lower[:n], system.upper[:n]
    slopes = (
        J.diagonal() / at.scale.metric[:n] * ((np.isfinite(lower) | np.isfinite(upper)) & (lower < upper))
    )
    if J.product is not None or not slopes[worst := int(np.argmin(slopes))] < -_DOUBT:
        return None
    if (pair := _pair_in_box(run, at, at.scale.columns[:n] * (np.arange(n) == worst))) is None:
        return None
    return (
        f"The entry of F for {run.instance.layout.name(worst)} falls as that variable rises: {pair}. "
        "Check its sign: a price pairs with supply minus demand, and a quantity with cost minus revenue."
    )


def _own_cost(run: Run, at: Candidate, J: Jacobian) -> str | None:
    assert run.instance.players is not None
    owners = np.full(run.system.n, -1)
    for player, own in enumerate(run.instance.players):
        owners[own] = player
    if J.product is not None or not run.instance.players:
        return None
    hessians = _own_blocks(J.with_rows_scaled(1.0 * (owners >= 0)), owners)
    if (direction := curvature.negative_direction(run.system, hessians, at.scale)) is None:
        return None
    leader = int(np.argmax(abs(direction / at.scale.columns[: len(owners)])))
    if (pair := _pair_in_box(run, at, direction * (owners == owners[leader]))) is None:
        return None
    return (
        f"The cost of the player of {run.instance.layout.name(leader)} curves down in its own variables: "
        f"{pair}. The point may be only stationary. Check that it is a cost and not a profit."
    )


def _own_blocks(J: Jacobian, owners: Array) -> Jacobian:
    """The Hessians of the players' costs in their own variables."""
    rows, cols, values = mx.triplets(J.matrix)
    own, factors = owners[rows] == owners[cols], []
    for left, right in J.factors:  # give each player a copy of each shared total
        (i, r, a), (s, j, b), players = mx.triplets(left), mx.triplets(right), owners.max() + 2
        keys = np.concatenate(
            [r.astype(int) * players + owners[i] + 1, s.astype(int) * players + owners[j] + 1]
        )
        kept, copies = np.unique(keys, return_inverse=True)
        shape = len(owners), len(kept)
        factors.append(
            (
                sp.csr_array((a, (i, copies[: len(i)])), shape),
                sp.csr_array((b, (copies[len(i) :], j)), shape[::-1]),
            )
        )
    return Jacobian(mx.from_triplets(rows[own], cols[own], values[own], J.matrix.shape), factors)


def _pair_in_box(run: Run, at: Candidate, direction: Array) -> str | None:
    for length in _LENGTHS:
        a, b = (at.point.x + side * length * direction for side in (1, -1))
        if (text := _violation(run, at, a, b)) is not None:
            return text
    return None


def _pair_in_C(run: Run, at: Candidate, direction: Array) -> str | None:
    x, n = at.point.x, len(direction)
    if not len(run.instance.rows.h) and run.instance.cone is None:
        return _pair_in_box(run, at, direction)
    for inward in _INWARD:
        if inward and run.feasible_set.centre is None:
            break
        base = (
            x + inward * (run.feasible_set.centre[:n] - x)
            if inward and run.feasible_set.centre is not None
            else x
        )
        a, b = (run.feasible_set.nearest(base + side * _LENGTHS[0] * direction) for side in (1, -1))
        if a is not None and b is not None and (text := _violation(run, at, a[:n], b[:n])) is not None:
            return text
    return None


def _violation(run: Run, at: Candidate, a: Array, b: Array) -> str | None:
    lower, upper = run.system.lower[: len(a)], run.system.upper[: len(a)]
    a, b = np.clip(a, lower, upper), np.clip(b, lower, upper)
    Fa, Fb, move = run.F(a), run.F(b), a - b
    terms = run.system.linearize(at.point.w).absolute.times(abs(a) + abs(b)) + abs(Fa) + abs(Fb)
    product = float((Fa - Fb) @ move)
    if not product < -_DOUBT * (terms @ abs(move) + abs(Fa - Fb) @ ((abs(a) + abs(b)) * (move != 0))):
        return None
    shown = np.sort(
        np.argsort(-abs(move / at.scale.columns[: len(a)]))[: min(_MOST_NAMES, np.count_nonzero(move))]
    )
    more = ", ..." if np.count_nonzero(move) > _MOST_NAMES else ""
    first, second = (", ".join(f"{run.instance.layout.name(i)}: {x[i]:.6g}" for i in shown) for x in (a, b))
    return f"⟨F(a) - F(b), a - b⟩ = {product:.3g} < 0 at a = ({first}{more}) and b = ({second}{more})"
