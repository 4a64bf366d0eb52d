"""Games as users write them, beside their optimality conditions written by hand as a Problem."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np

import cvxvi
from speed.timing import Row, solved, timed

Work = Callable[[], np.ndarray]


def exchange(consumers: int = 50, goods: int = 30) -> Row:
    """Cobb-Douglas consumers, whose equilibrium prices solve a linear system."""
    rng = np.random.default_rng(0)
    tastes, owned = rng.dirichlet(np.full(goods, 5.0), consumers), rng.uniform(0.1, 2, (consumers, goods))

    def game() -> np.ndarray:
        x, p = cp.Variable(owned.shape, nonneg=True), cp.Variable(goods, nonneg=True)
        players = {x[i]: cp.Maximize(tastes[i] @ cp.log(x[i])) for i in range(consumers)}
        budgets = [cvxvi.given(p) @ (x[i] - owned[i]) <= 0 for i in range(consumers)]
        solved(cvxvi.nash(players | {p: p @ cp.sum(owned - x, axis=0)}, [*budgets, p[0] == 1]))
        return p.value

    def by_hand() -> np.ndarray:
        x, p = cp.Variable(owned.shape, nonneg=True), cp.Variable(goods, nonneg=True)
        multipliers = cp.Variable(consumers, nonneg=True)
        F = {
            x: cp.outer(multipliers, p) - tastes / x,
            p: cp.sum(owned - x, axis=0),
            multipliers: (owned - x) @ p,
        }
        solved(cvxvi.Problem(F, constraints=[p[0] == 1]))
        return p.value

    overspent = tastes.T @ owned - np.diag(owned.sum(axis=0))  # on each good, for each unit of each price
    prices = np.r_[1, np.linalg.solve(overspent[1:, 1:], -overspent[1:, 0])]
    return _row(f"Exchange, {consumers} consumers and {goods} goods", game, by_hand, prices)


def control(steps: int = 1000) -> Row:
    """Two players push one damped oscillator toward different targets, with bounded forces."""
    dt, targets, efforts = 10 / steps, (1.0, -1.0), (0.1, 0.3)
    A, push, start = np.eye(2) + dt * np.array([[0, 1], [-1, -0.5]]), dt * np.array([[0.0, 1]]), [3.0, 0]

    def unknowns() -> tuple[list[cp.Variable], cp.Variable, cp.Expression]:
        forces, state = [cp.Variable(steps, bounds=[-2, 2]) for _ in targets], cp.Variable((steps, 2))
        drift = cp.vstack([np.array([start]), state[:-1]]) @ A.T + sum(forces)[:, None] @ push - state
        return forces, state, drift

    def game() -> np.ndarray:
        forces, state, drift = unknowns()
        costs = {
            force: cp.sum_squares(state[:, 0] - target) + effort * cp.sum_squares(force)
            for force, target, effort in zip(forces, targets, efforts, strict=True)
        }
        solved(cvxvi.nash(costs, [drift == 0]))
        return state.value

    def by_hand() -> np.ndarray:
        forces, state, drift = unknowns()
        F, adjoint_equations, costates = {}, [], [cp.Variable((steps, 2)) for _ in targets]
        for force, costate, target, effort in zip(forces, costates, targets, efforts, strict=True):
            F[force] = 2 * effort * force + costate @ push[0]
            following = cp.vstack([costate[1:], np.zeros((1, 2))])
            slope = 2 * (state[:, :1] - target) @ np.array([[1.0, 0]])
            adjoint_equations.append(slope + following @ A - costate)
        F |= {state: adjoint_equations[0], costates[0]: -drift, costates[1]: -adjoint_equations[1]}
        solved(cvxvi.Problem(F))
        return state.value

    return _row(f"Control, two players and {steps:,} steps", game, by_hand, None)


def _row(work: str, game: Work, by_hand: Work, exact: np.ndarray | None) -> Row:
    (ours, answer), (theirs, other) = timed(game), timed(by_hand)
    truth = other if exact is None else exact
    error = max(abs(found - truth).max() for found in (answer, other)) / abs(truth).max()
    check = f"{'they differ by' if exact is None else 'error'} {error:.0e}"
    return Row(work, "its conditions by hand", ours, theirs, check)
