"""The numbers that tune the leader's search. Lengths and residuals are in scaled variables."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class LeaderSettings:
    # SLSQP works on dense matrices. With more unknowns than this, it is given only the Parameters.
    full_space_size: int = 150
    # Up to this many unknowns a start takes a fraction of a second, so there can be many.
    small_size: int = 50
    small_starts: int = 10
    large_starts: int = 3
    # A random start lies within this many typical sizes of the first start, or anywhere within the bounds.
    start_spread: float = 3.0

    # A point is feasible if no condition is violated by more. It is a tenth of the followers' default tol.
    feasibility: float = 1e-9
    # A bound or a constraint with less slack counts as active. It must exceed `feasibility`.
    active: float = 1e-7
    # A typical size is at least this share of the one that the data alone suggest.
    least_size: float = 1e-2
    # The step of the second difference that measures the objective's curvature.
    curvature_step: float = 1e-3

    # The bounds t on slack times multiplier in Scholtes's relaxation, in the order of use.
    relaxations: tuple[float, ...] = (1.0, 1e-1, 1e-2, 1e-4, 1e-6, 1e-8)
    # Random starts begin by turns at this many of those t. A smaller t stays nearer to its start.
    first_relaxations: int = 3
    # From this t on, the relaxed solution is near enough to a piece to identify it.
    identifying_relaxation: float = 1e-4
    # SLSQP's accuracy on a relaxation, as a share of t. Only the last solve, on a piece, must be exact.
    relaxation_accuracy: float = 1e-3
    # The limit on the iterations of one call of a SciPy optimiser.
    max_iterations: int = 200
    # A method that solves the followers at each trial point stops after so many failures, which are slow.
    max_failures: int = 3
    # The limit on Newton steps for the equations of one piece. They start near the solution.
    newton_steps: int = 8
    # Where the followers' reply is not unique, the limits of a piece are inexact, and SLSQP would not stop.
    max_piece_solves: int = 50
    # SLSQP stops at a shorter step.
    least_step: float = 1e-11
    # An equation whose pivot is below this share of the largest depends on the others.
    rank_tolerance: float = 1e-9
    # Gauss-Newton steps on the active equations. They converge quadratically from SLSQP's answer.
    projection_steps: int = 2
    # Added to the diagonal of the followers' Jacobian, which is singular if their reply is not unique.
    regularisation: float = 1e-8
    # What an optimiser is told where the objective has no value, so that its line search steps back.
    undefined_value: float = 1e3

    # The trust radii that are tried when a descent direction, followed from the point, gains nothing.
    trust_radii: tuple[float, ...] = (1e-1, 1e-3, 1e-5)
    # Multipliers that are not unique can jump, so their trust radius is this many times as large.
    # A still larger ratio would let HiGHS's tolerance on a binary, 1e-6, hide a step.
    multiplier_ratio: float = 1e4
    # The radii of the linear models that look for a better piece around a local optimum.
    search_radii: tuple[float, ...] = (1e-2, 1.0, 10.0)
    # The size of the perturbation that tells a minimum from a saddle point or a maximum.
    perturbation: float = 1e-2
    # The limit on branch-and-bound nodes for one linear model. Its bound stays valid if it is cut short.
    max_nodes: int = 200
    # A trust region with more binaries than this takes HiGHS minutes, and is not tried.
    max_binaries: int = 150
    # The limit on the moves from piece to piece in one descent.
    max_moves: int = 30
    # A descent ends after this many moves that each gain less than the tolerance.
    max_small_gains: int = 3
    # A point this many times as large as the first start's scale is taken to diverge.
    divergence: float = 1e9


SETTINGS = LeaderSettings()
