"""One solve: the method's iterations, with Newton steps and searches for evidence between them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.driver.judge import Judge
from cvxvi.driver.memory import Memory
from cvxvi.driver.options import Options
from cvxvi.driver.oracle import ModelOracle
from cvxvi.driver.progress import Progress, Stop
from cvxvi.driver.start import Guess, Start
from cvxvi.driver.watch import Watch
from cvxvi.errors import Breakdown, Rejected
from cvxvi.evidence import rays
from cvxvi.evidence.feasibility import Infeasible
from cvxvi.kkt import scaling
from cvxvi.kkt.residual import Measured, Yardstick
from cvxvi.kkt.system import Point
from cvxvi.methods.base import Step
from cvxvi.model.instance import Instance
from cvxvi.newton import burst
from cvxvi.newton.search import Search
from cvxvi.prox.distance import natural_metric
from cvxvi.prox.prox import Prox

INACCURATE = 1e-4
_NEARLY = 1e-6  # a run that gets this close is not running off


class Unbounded(Exception):
    def __init__(self, direction: Array) -> None:
        self.direction = direction


class Run:
    """`go` returns when the tolerance is met. Every other ending is an exception."""

    def __init__(
        self, instance: Instance, options: Options, guess: Guess, memory: Memory, began: float
    ) -> None:
        self.instance, self.system, self.options = instance, instance.system, options
        self.progress = Progress(options, began)
        self.start = Start(instance, guess, self.progress.deadline)
        self.prox = Prox(instance, options.backend, memory.subproblems)
        self.oracle = ModelOracle(self.prox)
        self.iterations = self.newton_steps = 0
        self._first: Measured | None = None  # the start, once it is known to lie in C
        self._farthest: Point | None = None
        self._memory, self._watch = memory, Watch(instance, self.start, self.oracle, memory)
        self._no_ray = False

    def go(self) -> None:
        options, progress = self.options, self.progress
        if self.instance.conflict:
            raise Infeasible(self.instance.conflict)
        self.instance.F.checkpoint = progress.check_time
        origin = self.start.origin()
        self.gauge = self._memory.gauge(self.instance, origin or self._feasible_start())
        self.prox.scale = self.gauge.data
        # Newton steps need no point of C, so one is not sought while nobody would see it.
        newton_first = options.accelerate and not options.backend.named and options.max_iters > 0
        if newton_first and not (options.callback or options.verbose) and self.start.rough is not None:
            current = self.gauge.measure(self.start.rough)
        else:
            current = self._in_C()
        in_C = current is self._first or current.residual <= options.tol
        progress.record(current, 0.0, "start", eligible=in_C)
        self.prox.checkpoint = progress.check_time
        if newton_first and current.residual > 0:
            current = self._accelerate(current, self.start.is_warm) or current
        if progress.residual > options.tol or options.backend.named:
            self._iterate(current if current is progress.best else self._in_C())
        self._watch.probe(progress.best or current)

    def ensure_a_point(self) -> None:
        """Make sure that a run which is cut short has a point of C to return."""
        self.prox.checkpoint = self.instance.F.checkpoint = lambda: None
        if self.progress.best is None and self.instance.F.jacobian_cost > 1:  # too dear to measure
            point, ones = self._feasible_start(), np.ones(self.system.size)
            self.progress.best = Measured(
                point, np.inf, Yardstick(self.system, point.y, self.prox.scale, ones, ones)
            )
        elif self.progress.best is None:
            self._in_C()

    def _feasible_start(self) -> Point:
        self.prox.scale = scaling.from_constraints(self.system)
        return self.start.feasible(self.oracle)

    def _in_C(self) -> Measured:
        if self._first is None:
            self._first = self.gauge.measure(self.start.feasible(self.oracle))
            if self._first.residual <= self.progress.residual:
                self.progress.best = self._first
        return self._first

    def _iterate(self, current: Measured) -> None:
        options, progress = self.options, self.progress
        self._watch.probe(current)
        steps, judge = self._restart(current), Judge(self.instance, self.gauge, options.tol)
        review = 1 if options.backend.named else 5  # the iteration at which to next try other things
        mark, mark_at, still = np.inf, 0, 0  # the last real gain, its iteration, and iterations with no move
        while True:
            if self.iterations >= options.max_iters:
                if progress.residual <= options.tol:
                    return
                raise Stop(f"The limit of {options.max_iters} iterations was reached")
            step, last = next(steps), current
            self.iterations += 1
            current = judge(step, last)
            progress.record(current, step.c, type(options.method).__name__.lower())
            self._watch.compare(current, last)
            done = progress.residual <= options.tol
            if options.accelerate and (done or self.iterations >= review) and progress.residual > 0:
                if (better := self._accelerate(current, warm=True)) is not None:
                    current, steps = better, self._restart(better)
            if progress.residual <= options.tol:
                return
            if self.iterations >= review:
                review = 2 * review + 3
                if self.iterations > 10 and progress.residual > 1e-3:
                    self._seek_ray(current.point)
                if options.method._adaptive and self._units_have_moved(current):
                    steps = self._restart(current)
            if progress.residual < 0.95 * mark:
                mark, mark_at = progress.residual, self.iterations
            still = still + 1 if np.array_equal(current.point.x, last.point.x) else 0
            if still > 20 or (mark < INACCURATE and self.iterations > 2 * mark_at + 200):
                raise Breakdown("progress stopped")

    def _restart(self, at: Measured) -> Iterator[Step]:
        self.prox.scale = at.yardstick.scale
        return self.options.method._iterates(self.oracle, at.point.x, at.point.F, self.iterations)

    def _units_have_moved(self, at: Measured) -> bool:
        """New units are taken up only early on, so that the convergence proof applies to the rest."""
        new, old = (natural_metric(scale, self.system.n) for scale in (at.yardstick.scale, self.prox.scale))
        shift = np.log(new / old)
        return self.iterations < 3000 and bool(np.ptp(shift) > 2 or abs(shift).max() > 6)

    def _newton(self, start: Measured, warm: bool) -> Measured | None:
        search = Search(self.gauge, self.options.tol, self.progress.deadline)
        try:
            burst.run(search, start, warm)
            if not search.is_over and self.iterations <= 1 and start.point is not self.gauge.origin:
                burst.run(search, self.gauge.measure(self.gauge.origin), warm=False)
        finally:
            self.newton_steps += search.steps
        self._farthest = search.farthest or self._farthest
        return search.best

    def _accelerate(self, start: Measured, warm: bool) -> Measured | None:
        """The safeguard: a Newton point is kept only if it is in C and at least halves the best residual."""
        found, tol = self._newton(start, warm), self.options.tol
        if found is None or found.residual > tol:
            self.progress.check_time()
            self._in_C()
            if found is None or found.residual > _NEARLY:
                self._seek_ray(self._farthest or start.point, newton_failed=True)
            if found is not None:
                found = self._moved_into_C(found)
        best = self.progress.residual
        if found is None or not (found.residual <= 0.5 * best or found.residual <= tol < best):
            return None
        self.progress.record(found, 0.0, "newton")
        return found

    def _moved_into_C(self, found: Measured) -> Measured | None:
        if found.residual > 0.5 * self.progress.residual:
            return None
        if found.residual > _NEARLY and abs(found.point.y / self.gauge.data.sizes).max() > 1e6:
            return None  # it ran off
        if found.residual > _NEARLY and self._watch.bends_back(found):
            return None  # it overshot into a tail of F, where the method would crawl
        try:
            x = self.start.nearest(self.oracle, found.point.x)
        except Rejected:
            return None
        point = self.system.at(np.concatenate([x, found.point.y[len(x) :]]))
        return self.gauge.measure(point) if point.is_finite else None

    def _seek_ray(self, latest: Point, newton_failed: bool = False) -> None:
        first = self._in_C()
        if not self.system.is_affine:
            self._watch.probe(first)
        if self._no_ray or (self._watch.has_warned and not self.system.is_affine):
            return
        self._no_ray = self.system.is_affine
        direction = rays.find(self.gauge, first.point, latest, self.progress.seconds_left)
        if direction is None:
            return
        if not newton_failed:  # a solution that is merely very far away can pass for a ray
            counted, found = self.newton_steps, self._newton(first, warm=False)
            self.newton_steps = counted
            if found is not None and found.residual <= _NEARLY:
                return
        self.progress.check_time()
        self._watch.probe(first)
        if not self.system.is_affine:
            self._watch.follow(first, direction)
            if self._watch.has_warned:
                return
        raise Unbounded(direction)
