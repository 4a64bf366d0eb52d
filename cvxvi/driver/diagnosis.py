"""Sentences about a point or a certificate, in the user's own names."""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.check import optimality
from cvxvi.driver.run import Run
from cvxvi.kkt import scaling
from cvxvi.linalg.solver import LinearSolver
from cvxvi.newton.candidate import Candidate

_MOST_CONDITIONS, _MOST_ENTRIES, _MOST_CULPRITS = 3, 6, 8  # that a message names
_CANCELLED = 1e-9  # a bound takes no part in a conflict if its force is below this share of its terms
_SINGULAR = 1e-7  # a direction that changes no condition by more than this, in local units, is a null vector
_ALONG = 1e-3  # the share of x by which a move tests that the solutions go on
_STILL_SOLVES = 1e-5  # the residual after it: above the square of the move, and far below the move itself


def describe_conflict(run: Run, certificate: Array | None) -> str:
    system, culprits = run.system, run.instance.conflict
    if certificate is not None:
        z = certificate[system.N :]
        push, terms = (
            mx.matvec(system.G.T, z)[: system.n],
            system.G.absolute.transposed_times(abs(z))[: system.n],
        )
        is_bounded = np.isfinite(np.where(push > 0, system.lower[: system.n], system.upper[: system.n]))
        culprits = run.instance.culprits(z, push * (is_bounded & (abs(push) > _CANCELLED * terms)))
    more = f"; and {len(culprits) - _MOST_CULPRITS} more" if len(culprits) > _MOST_CULPRITS else ""
    return f"No point satisfies all of: {'; '.join(culprits[:_MOST_CULPRITS])}{more}."


def describe_direction(run: Run, x: Array) -> str:
    x, count = x / abs(x).max(), np.count_nonzero(x)
    largest = np.sort(np.argsort(-abs(x), kind="stable")[: min(_MOST_ENTRIES, count)])
    entries = ", ".join(f"{run.instance.layout.name(index)}: {x[index]:+.3g}" for index in largest)
    return f"the direction ({entries}{', ...' if count > _MOST_ENTRIES else ''})"


def describe_worst_conditions(run: Run, at: Candidate) -> str:
    errors, point, parts = optimality.errors(run.system, at.point).relative, at.point, []
    for index in np.argsort(-errors, kind="stable")[: min(_MOST_CONDITIONS, np.count_nonzero(errors))]:
        name, force, value = (
            run.instance.condition_name(int(index)),
            point.kkt_residual[index],
            point.w[index],
        )
        if index < run.system.n:
            parts.append(f"{name} = {value:.6g} has the net force {force:.3g}")
        else:
            parts.append(f"{name} has the slack {force:.3g} and the multiplier {value:.3g}")
    return f"The worst conditions: {'; '.join(parts)}." if parts else ""


def describe_singularity(run: Run, at: Candidate) -> str:
    move = _null_direction(run, at)
    return "" if move is None else f"The Jacobian is singular along {describe_direction(run, move[: run.system.n])}."


def _null_direction(run: Run, at: Candidate) -> Array | None:
    """A direction that moves x and changes no binding condition to first order, by inverse iteration."""
    system, point = run.system, at.point
    K, free = system.linearize(point.w), ~system.active_bounds(point) & (system.lower < system.upper)
    if system.cones or K.J.product is not None or not free.any():
        return None
    scale = scaling.local(system, point, at.scale)
    solve = LinearSolver().factor(K, np.zeros(system.size), free, scale)
    move = np.random.default_rng(0).uniform(1, 2, system.size)
    for _ in range(2):
        move = solve(scale.rows * move) / scale.columns
        move = move / abs(move).max()
    is_null = abs(free * (K @ (scale.columns * move)) / scale.rows).max() < _SINGULAR
    move = np.where(abs(move) > _SINGULAR**0.5, move, 0.0)
    return (
        scale.columns * move * np.sign(move[np.argmax(abs(move))])
        if is_null and move[: system.n].any()
        else None
    )


def describe_non_isolation(run: Run, at: Candidate, is_nonmonotone: bool) -> str:
    """It costs a factorisation, so it needs a hint: F is not monotone, or an entry ignores the level of x."""
    system, x = run.system, at.point.x
    K = system.linearize(at.point.w)
    if not is_nonmonotone and not np.any(abs(K.J @ x) < _SINGULAR * K.absolute.times(abs(x))):
        return ""
    if (move := _null_direction(run, at)) is None:
        return ""
    moved = (
        system.at(np.clip(at.point.w + side * _ALONG * move, system.lower, system.upper)) for side in (1, -1)
    )
    if not all(optimality.errors(system, point).residual < _STILL_SOLVES for point in moved):
        return ""
    return (
        f"The solution is not isolated: there are more along {describe_direction(run, move[: system.n])}. If those "
        "are prices, fix one of them as the numeraire."
    )
