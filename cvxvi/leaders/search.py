"""The order of the leader's search.

1. From each start, find a feasible point, and descend from piece to piece until the LPEC shows no direction
   of descent. The starts are the user's and then random ones. A large problem begins with the first best.
2. Around the best point, try perturbations and the steps of wider linear models. Descend from any gain.

A small problem is minimised in the full space of (w, p), and a large one in the space of p.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.leaders import lpec
from cvxvi.leaders.first_best import FirstBest, supporting_point
from cvxvi.leaders.followers import Followers
from cvxvi.leaders.full_space import minimise_by_relaxation, minimise_on_piece
from cvxvi.leaders.lpec import LpecStep
from cvxvi.leaders.mpec import Mpec
from cvxvi.leaders.point import LeaderPoint, TypicalSizes
from cvxvi.leaders.reduced_space import minimise_across_pieces, minimise_within_piece
from cvxvi.leaders.settings import SETTINGS
from cvxvi.leaders.starts import random_starts
from cvxvi.result import Record


class LeaderSearch:
    """It can be interrupted at any time, and `points` then holds what it has found.

    Attributes:
        points: The feasible points found so far.
        history: A record for each descent, whose `kind` names its start.
    """

    def __init__(self, mpec: Mpec, tol: float, verbose: bool) -> None:
        self.mpec = mpec
        self.sizes = TypicalSizes(mpec)
        self.followers = Followers(mpec, self.sizes)
        self.points: list[LeaderPoint] = []
        self.history: list[Record] = []
        self._tol = tol
        self._verbose = verbose
        self._is_small = mpec.size <= SETTINGS.full_space_size

    def run(self, given: list[Array], more: int, rng: np.random.Generator) -> None:
        replies = [self._keep(self.followers.reply(v)) for v in given]
        centre = replies[0] or self._point_at(given[0]) or self._point_at(self.mpec.origin)
        # In a large problem each descent is slow, and none can improve on the first best.
        if more and centre is not None and not self._is_small and self._try_first_best(centre):
            return
        for v, reply in zip(given, replies, strict=True):
            self._try_start(v, reply, "given start")
        if centre is None:
            return
        for number, v in enumerate(random_starts(centre, more, rng)):
            if not self._is_small:
                v[: self.mpec.pairs] = centre.v[: self.mpec.pairs]
            self._try_start(v, self.followers.reply(v), "random start", number % SETTINGS.first_relaxations)
        for _ in range(SETTINGS.max_moves):
            if not self.points or not self._improve_best(rng):
                break

    def ranked(self) -> list[LeaderPoint]:
        """The points, best first. A stationary one precedes any whose objective is lower only by `tol`."""

        def penalised_objective(point: LeaderPoint) -> float:
            is_stationary = point.residual <= self._tol
            return point.objective + (0.0 if is_stationary else self._tol * point.objective_scale)

        return sorted(self.points, key=penalised_objective)

    def has_diverged(self, point: LeaderPoint) -> bool:
        return bool(point.growth.max() > SETTINGS.divergence)

    def _point_at(self, v: Array) -> LeaderPoint | None:
        return LeaderPoint.at(self.mpec, self.sizes, np.where(np.isnan(v), self.mpec.origin, v))

    def _keep(self, point: LeaderPoint | None) -> LeaderPoint | None:
        if point is not None and point.is_feasible and point not in self.points:
            self.points.append(point)
        return point

    def _try_start(self, v: Array, reply: LeaderPoint | None, name: str, first_relaxation: int = 0) -> None:
        """`reply` is the followers' equilibrium at the start, if they have one."""
        if reply is not None:
            end = self._on_piece(reply, reply.v) if self._is_small else self._across_pieces(reply)
            self._descend(end or reply, name)
        start = reply or self._point_at(v)
        if start is not None and self._is_small:
            self._descend(minimise_by_relaxation(start, first_relaxation), f"{name}, relaxed")
        elif reply is None:
            self._record(None, name)

    def _try_first_best(self, centre: LeaderPoint) -> bool:
        """Whether an equilibrium attains the first best."""
        target = FirstBest(self.mpec).point(centre)
        v = None if target is None else supporting_point(target)
        if target is None or v is None:
            return False
        end = self._descend(self._across_pieces(self._keep(self.followers.reply(v))), "first best")
        return end is not None and end.residual <= self._tol and not target.is_better_than(end, self._tol)

    def _on_piece(self, near: LeaderPoint, v: Array, piece: Array | None = None) -> LeaderPoint | None:
        """A feasible point from a minimisation that starts at v, on the piece nearest to v by default."""
        start = near.moved_to(v)
        if start is None:
            return None
        piece = start.piece if piece is None else piece
        if self._is_small:
            return minimise_on_piece(start, piece)
        if len(start.parameters) <= SETTINGS.full_space_size:
            v = minimise_within_piece(start, piece)
        reply = self.followers.reply(v)
        return reply if reply is not None and reply.is_feasible else None

    def _across_pieces(self, reply: LeaderPoint | None) -> LeaderPoint | None:
        """A feasible point from a minimisation that starts at an equilibrium of the followers."""
        if reply is None or self._is_stationary(reply):
            return reply
        end = minimise_across_pieces(reply, self.followers, self._keep)
        # That method ends only near a kink. A minimisation on the piece ends on it.
        exact = None if end is None else self._on_piece(end, end.v)
        return exact if end and exact and exact.is_better_than(end, 0.0) else end

    def _is_stationary(self, point: LeaderPoint) -> bool:
        return point.is_feasible and self._steepest_descent(point) is None

    def _steepest_descent(self, point: LeaderPoint) -> LpecStep | None:
        """Measure the point's residual. Return the direction if the residual is above the tolerance."""
        if point.residual <= self._tol:
            return None
        slope = (abs(point.jacobian) @ np.ones(self.mpec.size))[-1]
        if self.mpec.compiled.leader.has_nonnegative_cost and point.scaled_values[-1] <= self._tol * slope:
            point.residual = 0.0  # The cost is at its lower bound, where a norm has no gradient.
            return None
        step = lpec.steepest_descent(point)
        point.residual = np.inf if step is None else step.rate
        return step if point.residual > self._tol else None

    def _descend(self, point: LeaderPoint | None, name: str) -> LeaderPoint | None:
        """Move from piece to piece while the objective falls, and record where that ends."""
        if point is None or not point.is_feasible:
            self._record(None, name)
            return None
        point = next((known for known in self.points if known.is_same_stationary(point, self._tol)), point)
        self._keep(point)
        step = self._steepest_descent(point)
        small_gains = 0
        for _ in range(SETTINGS.max_moves):
            if step is None or self.has_diverged(point) or small_gains == SETTINGS.max_small_gains:
                break
            better = self._best_move(point, step)
            if better is point:
                break
            if not better.is_better_than(point, self._tol):
                small_gains += 1
            point = better
            self._keep(point)
            step = self._steepest_descent(point)
        self._record(point, name)
        return point

    def _best_move(self, point: LeaderPoint, direction: LpecStep) -> LeaderPoint:
        """The first move that gains enough, or else the best, or else the point itself.

        In the full space any gain is enough, since SLSQP has then gone as far as the piece allows.
        """
        enough = 0.0 if self._is_small else self._tol
        best = point
        for end in self._moves(point, direction):
            if end is not None and end.is_feasible and end.objective < best.objective:
                best = end
            if best.is_better_than(point, enough):
                break
        return best

    def _moves(self, point: LeaderPoint, direction: LpecStep) -> Iterator[LeaderPoint | None]:
        """The points reached by attempts to leave a point that is not stationary, cheapest first."""
        yield self._follow(point, direction)
        for radius in SETTINGS.trust_radii:
            yield self._follow(point, lpec.trust_region_step(point, radius))
        if point is self.ranked()[0]:  # This takes up to hundreds of solves.
            yield self._across_pieces(self.followers.reply(direction.v))

    def _follow(self, point: LeaderPoint, step: LpecStep | None) -> LeaderPoint | None:
        """Minimise on the piece of a step that promises a gain."""
        if step is None or step.rate <= self._tol:
            return None
        return self._on_piece(point, step.v, step.piece)

    def _improve_best(self, rng: np.random.Generator) -> bool:
        best = self.ranked()[0]
        for end in self._neighbours(best, rng):
            if end is not None and end.is_better_than(best, self._tol * SETTINGS.perturbation):
                self._descend(end, "near the best")
                return self.ranked()[0] is not best
        return False

    def _neighbours(self, best: LeaderPoint, rng: np.random.Generator) -> Iterator[LeaderPoint | None]:
        # A large problem's descent that gave up would give up again nearby, after minutes.
        if self.has_diverged(best) or (not self._is_small and best.residual > self._tol):
            return
        direction = np.where(self.mpec.is_multiplier, 0.0, rng.uniform(-1, 1, self.mpec.size))
        for sign in (1, -1):
            v = best.v + sign * SETTINGS.perturbation * best.columns * direction
            yield self._on_piece(best, np.clip(v, self.mpec.lower, self.mpec.upper))
        for radius in SETTINGS.search_radii:
            yield self._follow(best, lpec.trust_region_step(best, radius))

    def _record(self, point: LeaderPoint | None, name: str) -> None:
        residual = np.inf if point is None else point.residual
        self.history.append(Record(len(self.history), residual, 0.0, name, self.mpec.clock.elapsed))
        if self._verbose:
            ending = "no feasible point"
            if point is not None:
                objective = -point.objective if self.mpec.compiled.leader.maximises else point.objective
                ending = f"objective {objective:.10g}, residual {residual:.1e}"
            print(f"{self.mpec.clock.elapsed:7.2f} s  {name:<22}{ending}")
