"""Sentences about a point or a certificate, in the user's own names."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.check import optimality
from cvxvi.driver.run import Run
from cvxvi.kkt import scaling
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.model.hidden import HiddenVariable
from cvxvi.newton.candidate import Candidate


@dataclass(frozen=True)
class DiagnosisSettings:
    """What a message names, and what counts as a null vector."""

    most_conditions: int = 3  # optimality conditions, each of which takes a clause
    most_names: int = 8  # entries of a direction, or constraints in a conflict
    cancellation: float = 1e-9  # a bound takes no part in a conflict if its weight is this share of its terms
    null_tolerance: float = 1e-7  # the most by which a unit null vector changes a scaled condition
    trial_move: float = 1e-3  # the share of x by which a move along it tests that the solutions go on
    trial_residual: float = 1e-5  # allowed after that move: above its square, and far below the move itself


SETTINGS = DiagnosisSettings()


def describe_conflict(run: Run, certificate: Array | None) -> str:
    """Name the constraints in a certificate that C is empty. Without one, the compiler found the conflict."""
    names = run.instance.conflict
    if certificate is not None:
        system = run.system
        n = system.n
        z = certificate[system.N :]
        bound_weights = mx.matvec(system.G.T, z)[:n]  # the bounds must cancel Gᵀz
        terms = (system.G.absolute.T @ abs(z))[:n]
        has_bound = np.isfinite(np.where(bound_weights > 0, system.lower[:n], system.upper[:n]))
        takes_part = has_bound & (abs(bound_weights) > SETTINGS.cancellation * terms)
        names = run.instance.culprits(z, np.where(takes_part, bound_weights, 0.0))
    shown = names[: SETTINGS.most_names]
    if len(names) > len(shown):
        shown.append(f"and {len(names) - len(shown)} more")
    return f"No point satisfies all of: {'; '.join(shown)}."


def describe_direction(run: Run, direction: Array) -> str:
    """Name the largest entries of a direction in x, normalised so that the largest is ±1."""
    direction = direction / abs(direction).max()
    count = int(np.count_nonzero(direction))
    largest = np.argsort(-abs(direction), kind="stable")[: min(SETTINGS.most_names, count)]
    entries = [f"{run.instance.layout.name(index)}: {direction[index]:+.3g}" for index in np.sort(largest)]
    if count > len(entries):
        entries.append("...")
    return f"the direction ({', '.join(entries)})"


def describe_worst_conditions(run: Run, at: Candidate) -> str:
    point = at.point
    errors = optimality.errors(run.system, point).relative
    count = min(SETTINGS.most_conditions, int(np.count_nonzero(errors)))
    parts = []
    for index in np.argsort(-errors, kind="stable")[:count]:
        name = run.instance.condition_name(int(index))
        value = point.w[index]
        kkt_residual = point.kkt_residual[index]
        if index < run.system.n:
            parts.append(f"{name} = {value:.6g} has the marginal {kkt_residual:.3g}")
        else:
            parts.append(f"{name} has the slack {kkt_residual:.3g} and the multiplier {value:.3g}")
    return f"The worst conditions: {'; '.join(parts)}." if parts else ""


def describe_singularity(run: Run, at: Candidate) -> str:
    null_vector = _null_vector(run, at)
    if null_vector is None:
        return ""
    return f"The Jacobian is singular along {describe_direction(run, null_vector[: run.system.n])}."


def describe_non_isolation(run: Run, at: Candidate, is_nonmonotone: bool) -> str:
    """Say so if more solutions, with other values of the user's variables, lie next to this one.

    The test costs a factorisation. So it is made only if F is not monotone, or if an entry of F is
    homogeneous of degree zero, as excess demand is in the prices.
    """
    system = run.system
    x = at.point.x
    K = system.linearize(at.point.w)
    is_homogeneous = abs(K.J @ x) < SETTINGS.null_tolerance * (K.absolute @ abs(x))  # by Euler's theorem
    if not is_nonmonotone and not is_homogeneous.any():
        return ""
    null_vector = _null_vector(run, at)
    if null_vector is None:
        return ""
    visible_move = null_vector[: run.instance.layout.n].copy()
    for part in run.instance.layout.subvectors:
        if isinstance(part.variable, HiddenVariable):
            visible_move[part.span] = 0.0
    if not visible_move.any():
        return ""
    for length in (SETTINGS.trial_move, -SETTINGS.trial_move):
        moved = system.at(np.clip(at.point.w + length * null_vector, system.lower, system.upper))
        if not optimality.errors(system, moved).residual < SETTINGS.trial_residual:
            return ""
    direction = describe_direction(run, visible_move)
    return (
        f"The solution is not isolated: there are more along {direction}. If those are prices, fix one of "
        "them as the numeraire."
    )


def _null_vector(run: Run, at: Candidate) -> Array | None:
    """A direction that moves x and changes no active condition to first order, by inverse iteration."""
    system = run.system
    K = system.linearize(at.point.w)
    is_free = ~system.active_bounds(at.point) & (system.lower < system.upper)
    if system.cones or K.J.product is not None or not is_free.any():
        return None
    scale = scaling.local(system, at.point, at.scale)
    solve = LinearSolver().factor(K, np.zeros(system.size), is_free, scale)
    move = np.random.default_rng(0).uniform(1, 2, system.size)
    for _ in range(2):
        move = solve(scale.rows * move) / scale.columns
        move = move / abs(move).max()
    change = (K @ (scale.columns * move)) / scale.rows
    if not abs(change[is_free]).max() < SETTINGS.null_tolerance:
        return None
    move = np.where(abs(move) > np.sqrt(SETTINGS.null_tolerance), move, 0.0)
    if not move[: system.n].any():
        return None
    return scale.columns * move * np.sign(move[np.argmax(abs(move))])
