"""Seeded games and economies whose costs have domains, judged by best replies in plain CVXPY.

    python examples/benchmarks/domains.py [--count 1000] [--first 0]

Every model has an equilibrium. An answer is right if each cost is finite there, it lies in each cost's
domain, and no player gains by a best reply that CVXPY finds. It is false if it is `optimal` and not right, or
if it is `infeasible` or `unbounded`. Anything else is unsolved.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import cvxvi

FEASIBILITY = 1e-7  # An answer may violate a constraint or a domain by this much.
GAIN = (
    1e-5  # A best reply may gain this much, relative to the cost. Clarabel is no more accurate near a pole.
)

Function = Callable[[cp.Expression], cp.Expression]


class Atom(NamedTuple):
    """A convex function of a vector t, whose domain has an edge where an entry of t is zero.

    Attributes:
        written: The function as the game states it. It is a vector if it acts entry by entry.
        plain: The same function in a form that the DCP rules accept, if the written one is not.
        has_finite_slope: Whether an equilibrium can lie on the edge.
    """

    written: Function
    plain: Function | None = None
    has_finite_slope: bool = False


def _squared_tangent_model(t: cp.Expression) -> cp.Expression:
    """cot²t has no DCP form. Its tangent at the answer keeps a convex cost's minimiser, if that is there."""
    at = t.value
    value = 1 / np.tan(at) ** 2
    slope = -2 / np.tan(at) / np.sin(at) ** 2
    domain = 0 * cp.log(t) + 0 * cp.log(np.pi - t)
    return value + cp.multiply(slope, t - at) - domain


def _exponents(t: cp.Expression) -> np.ndarray:
    return np.resize([1.5, -0.5], t.size)


ATOMS = {
    "log": Atom(lambda t: -cp.log(t)),
    "log1p": Atom(lambda t: -cp.log1p(t - 1)),
    "entr": Atom(lambda t: -cp.entr(t)),
    "sqrt": Atom(lambda t: -cp.sqrt(t)),
    "power 0.25": Atom(lambda t: -(t**0.25)),
    "power 1.5": Atom(lambda t: t**1.5, has_finite_slope=True),
    "power 2.5": Atom(lambda t: t**2.5, has_finite_slope=True),
    "inv_pos": Atom(cp.inv_pos),
    "power -2": Atom(lambda t: t**-2),
    "power -0.5": Atom(lambda t: t**-0.5),
    "cvxvi.power": Atom(
        lambda t: cvxvi.power(t, _exponents(t)),
        lambda t: cp.hstack([t[k] ** p for k, p in enumerate(_exponents(t))]),
    ),
    "xexp": Atom(cp.xexp, lambda t: cp.xexp(cp.pos(t)) + 0 * t**1.5, has_finite_slope=True),
    "rel_entr(t, c)": Atom(lambda t: cp.rel_entr(t, 0.7)),
    "rel_entr(c, t)": Atom(lambda t: cp.rel_entr(0.7, t)),
    "rel_entr(t, t)": Atom(lambda t: cp.rel_entr(t[0], t[1])),
    "kl_div(t, c)": Atom(lambda t: cp.kl_div(t, 0.7)),
    "kl_div(t, t)": Atom(lambda t: cp.kl_div(t[0], t[1])),
    "quad_over_lin": Atom(lambda t: cp.quad_over_lin(t[0] + 0.5, t[1])),
    "geo_mean": Atom(lambda t: -cp.geo_mean(t)),
    "harmonic_mean": Atom(lambda t: -cp.harmonic_mean(t)),
    "pnorm 0.5": Atom(lambda t: -cp.pnorm(t, 0.5)),
    "inv_prod": Atom(cp.inv_prod),
    "atanh": Atom(lambda t: cp.nlp.atanh(1 - t) - cp.log(2 - t), lambda t: -(cp.log(t) + cp.log(2 - t)) / 2),
    "tan": Atom(lambda t: cp.nlp.tan(np.pi / 2 - t) ** 2, _squared_tangent_model),
    "log of log1p": Atom(lambda t: -cp.log(cp.log1p(t))),
    "inv_pos of sqrt": Atom(lambda t: cp.inv_pos(cp.sqrt(t))),
    "log of a parabola": Atom(lambda t: -cp.log(1 - cp.square(1 - t))),
    "sqrt of a parabola": Atom(lambda t: -cp.sqrt(1 - cp.square(1 - t))),
    "inv_pos of exp": Atom(lambda t: cp.inv_pos(1 - cp.exp(-t))),
}

# Whose variables an argument reads, and whose costs hold the atom.
PLACEMENTS = ["one entry", "own", "rivals", "shared", "sliced", "rival's factor"]


class Reply(NamedTuple):
    """One player's problem in plain CVXPY. `choice` holds the player's answer as its value."""

    choice: cp.Variable
    cost: cp.Expression
    constraints: list[cp.Constraint]


class Case(NamedTuple):
    """`costs` are as the problem states them. `replies` is called once the problem is solved."""

    name: str
    problem: cvxvi.Problem
    costs: list[cp.Expression]
    x0: dict[cp.Expression, Any] | None
    replies: Callable[[], Iterator[Reply]]


@dataclass
class Term:
    """atom(A x + b), in the costs of the players in `weights`.

    Attributes:
        weights: The term's weight in each of those costs.
        is_sliced: Whether each player reads only its own entry of the atom, and not their sum.
        factor: If set, the term is multiplied by this entry of x, which its argument does not read.
    """

    name: str
    A: np.ndarray
    b: np.ndarray
    weights: dict[int, float]
    is_sliced: bool = False
    factor: int | None = None

    def gradient(self, player: int, x: np.ndarray) -> np.ndarray:
        """By forward differences in the argument, which stay inside the domain."""
        t = np.maximum(self.A @ x + self.b, 0.0)

        def value(t: np.ndarray) -> float:
            entries = np.ravel(ATOMS[self.name].written(cp.Constant(t)).value)
            return self.weights[player] * (entries[player] if self.is_sliced else entries.sum())

        if self.factor is not None:
            return value(t) * np.eye(len(x))[self.factor]
        steps = 1e-7 * t + 1e-10
        return np.array([value(t + move) - value(t) for move in np.diag(steps)]) / steps @ self.A


class PlantedGame:
    """Each cost is a convex quadratic plus some atoms. Linear terms make `solution` an equilibrium."""

    def __init__(self, rng: np.random.Generator, first_atom: str) -> None:
        self.rng = rng
        self.count = int(rng.integers(2, 5))
        self.owners = np.repeat(np.arange(self.count), rng.integers(2, 4, self.count))
        n = len(self.owners)
        self.attribute = rng.choice(["free", "nonneg", "bounds"])
        self.solution = rng.uniform(-4, 4, n) if self.attribute == "free" else rng.uniform(0.2, 4, n)
        is_on_bound = (rng.random(n) < 0.15) & (self.attribute != "free")
        self.solution[is_on_bound] = 0.0
        self.curvatures = 10 ** rng.uniform(-1, 0.5, n)
        is_rival = self.owners[:, None] != self.owners
        self.coupling = 0.1 * is_rival * rng.normal(size=(n, n)) * self.curvatures[:, None]

        self.slopes = np.where(is_on_bound, rng.uniform(0.1, 2, n), 0.0)  # The bounds' multipliers.
        names = [first_atom, *rng.choice(list(ATOMS), rng.integers(0, 3))]
        self.terms = [self._draw_term(name) for name in names]
        self.slopes -= self.curvatures * self.solution + self.coupling @ self.solution
        for term in self.terms:
            for player in term.weights:
                self.slopes -= (self.owners == player) * term.gradient(player, self.solution)

    def _draw_term(self, name: str) -> Term:
        rng = self.rng
        n = len(self.owners)
        atom = ATOMS[name]
        placement = rng.choice(PLACEMENTS)
        is_entrywise = atom.written(cp.Constant(np.ones(2))).size == 2
        is_sliced = placement == "sliced" and is_entrywise
        player = int(rng.integers(self.count))
        row_players = list(range(self.count)) if is_sliced else [player, player]
        reads_rivals = placement in ("rivals", "shared") or (is_sliced and rng.random() < 0.5)
        A = np.zeros((len(row_players), n))
        for row, owner in enumerate(row_players):
            is_own = self.owners == owner
            own = np.flatnonzero(is_own)
            A[row, own[0 if is_sliced else row]] = rng.choice([-1, 1]) * rng.uniform(0.5, 2)
            if placement in ("own", "shared"):
                A[row, own] += 0.2 * rng.normal(size=len(own))
            if reads_rivals:
                A[row, ~is_own] = 0.3 * rng.normal(size=n - len(own))

        t = 10 ** rng.uniform(-2, 0.2, len(A))
        players = list(range(self.count)) if is_sliced or placement == "shared" else [player]
        factor = None
        if placement == "rival's factor":
            players = [(player + 1) % self.count]
            factor = int(np.argmax(self.owners == players[0]))
            t = rng.uniform(0.5, 1.5, len(A))
        elif atom.has_finite_slope and rng.random() < 0.6:
            t[0] = 0.0
            self.slopes += (
                rng.uniform(0.1, 2) * (self.owners == row_players[0]) * A[0]
            )  # The edge's multiplier.
        weights = {player: 10 ** rng.uniform(-1.5, 0) for player in players}
        return Term(name, A, t - A @ self.solution, weights, is_sliced, factor)

    def cost(self, player: int, x: cp.Expression, rest: cp.Expression, atoms: list[Any]) -> cp.Expression:
        """The rivals' entries in the bilinear terms are read from `rest`. `atoms` holds each term's atom."""
        own = np.flatnonzero(self.owners == player)
        slopes = self.slopes[own] + self.coupling[own] @ rest
        cost = self.curvatures[own] / 2 @ cp.square(x[own]) + slopes @ x[own]
        for term, atom in zip(self.terms, atoms, strict=True):
            if player in term.weights:
                value = atom[player] if term.is_sliced else cp.sum(atom)
                cost += term.weights[player] * (value if term.factor is None else value * x[term.factor])
        return cost

    def case(self, name: str) -> Case:
        rng = self.rng
        attributes = {"free": {}, "nonneg": {"nonneg": True}, "bounds": {"bounds": [0, 6]}}[self.attribute]
        form = rng.choice(["slices", "variables", "grad"])
        if form == "slices":
            x = cp.Variable(len(self.owners), **attributes)
            keys = [x[np.flatnonzero(self.owners == player)] for player in range(self.count)]
        else:
            keys = [cp.Variable(size, **attributes) for size in np.bincount(self.owners)]
            x = cp.hstack(keys)
        by_entries = rng.random() < 0.5
        atoms = [ATOMS[term.name].written(_affine(term, x, by_entries)) for term in self.terms]
        costs = {key: self.cost(player, x, x, atoms) for player, key in enumerate(keys)}
        if form == "grad":
            problem = cvxvi.Problem({key: cvxvi.grad(cost, key) for key, cost in costs.items()})
        else:
            problem = cvxvi.nash(costs)

        start = rng.choice(["default", "inside", "outside"])
        point = self._start(is_inside=start == "inside")
        x0 = None if start == "default" else {key: point[self.owners == i] for i, key in enumerate(keys)}
        atom_names = " + ".join(term.name for term in self.terms)
        name = f"{name} {form}, {start} start: {atom_names}"
        return Case(name, problem, list(costs.values()), x0, lambda: self._replies(x.value))

    def _start(self, is_inside: bool) -> np.ndarray:
        """A random point, moved toward the solution or away from it until it is on the wanted side."""
        move = self.rng.normal(size=len(self.owners))
        for _ in range(20):
            arguments = np.concatenate([term.A @ (self.solution + move) + term.b for term in self.terms])
            if is_inside == (0 < arguments.min() and arguments.max() < 2):
                break
            move *= -0.5 if is_inside else -2
        return self.solution + move

    def _replies(self, answer: np.ndarray) -> Iterator[Reply]:
        for player in range(self.count):
            is_own = self.owners == player
            choice = cp.Variable(is_own.sum(), value=answer[is_own])
            x = np.eye(len(answer))[:, is_own] @ choice + ~is_own * answer
            atoms = []
            for term in self.terms:
                atom = ATOMS[term.name]
                t = term.A @ x + term.b if term.factor is None else cp.Constant(term.A @ answer + term.b)
                if term.is_sliced:  # CVXPY would impose the domains of the other entries too.
                    is_read = np.arange(self.count) == player
                    t = cp.multiply(is_read, t) + ~is_read
                atoms.append((atom.plain or atom.written)(t))
            bounds = {"free": [], "nonneg": [choice >= 0], "bounds": [choice >= 0, choice <= 6]}
            yield Reply(choice, self.cost(player, x, cp.Constant(answer), atoms), bounds[self.attribute])


def _affine(term: Term, x: cp.Expression, by_entries: bool) -> cp.Expression:
    if not by_entries:
        return term.A @ x + term.b
    rows = [sum(row[j] * x[j] for j in np.flatnonzero(row)) for row in term.A]
    return cp.hstack(rows) + term.b


UTILITIES: dict[str, Callable[[np.ndarray, cp.Expression], cp.Expression]] = {
    "log": lambda tastes, c: tastes @ cp.log(c),
    "sqrt": lambda tastes, c: tastes @ cp.sqrt(c),
    "inv_pos": lambda tastes, c: -tastes @ cp.inv_pos(c),
    "power -0.5": lambda tastes, c: -tastes @ c**-0.5,
    "log of geo_mean": lambda tastes, c: cp.log(cp.geo_mean(c)) + tastes @ cp.log1p(c),
}


def economy(rng: np.random.Generator, name: str) -> Case:
    """Exchange among consumers with subsistence levels. Some also envy their neighbour's consumption."""
    consumers, goods = rng.integers(2, 5, 2)
    endowments = rng.uniform(2, 5, (consumers, goods))
    subsistence = endowments * rng.uniform(0.1, 0.7, endowments.shape)
    envy = rng.choice([0.0, 0.05], consumers)
    tastes = rng.uniform(0.3, 1, endowments.shape)
    kinds = rng.choice(list(UTILITIES), consumers)
    X = cp.Variable(endowments.shape, nonneg=bool(rng.integers(2)))
    prices = cp.Variable(goods, nonneg=True)

    def utility(i: int, own: cp.Expression, neighbour: Any) -> cp.Expression:
        surplus = own - subsistence[i] - envy[i] * neighbour if envy[i] else own - subsistence[i]
        return UTILITIES[kinds[i]](tastes[i], surplus)

    utilities = [utility(i, X[i], X[i - 1]) for i in range(consumers)]
    players: dict[Any, Any] = {X[i]: cp.Maximize(utilities[i]) for i in range(consumers)}
    players[prices] = prices @ cp.sum(endowments - X, axis=0)
    game = cvxvi.nash(players, [(X - endowments) @ cvxvi.given(prices) <= 0, cp.sum(prices) == 1])

    def replies() -> Iterator[Reply]:
        for i in range(consumers):
            own = cp.Variable(goods, value=X.value[i])
            budget = prices.value @ (own - endowments[i]) <= 0
            yield Reply(own, -utility(i, own, X.value[i - 1]), [budget])
        p = cp.Variable(goods, value=prices.value)
        yield Reply(p, p @ (endowments - X.value).sum(axis=0), [p >= 0, cp.sum(p) == 1])

    start = rng.choice(["default", "inside", "outside"])
    x0 = {"default": None, "inside": {X: endowments}, "outside": {X: subsistence / 2}}[start]
    return Case(f"{name} economy, {start} start: {' + '.join(kinds)}", game, utilities, x0, replies)


def saddle_function(rng: np.random.Generator, name: str, atom_name: str) -> Case:
    """f(x) + xᵀPy - g(y), where f and g are strongly convex and each has an atom with a shifted domain."""
    atoms = [ATOMS[atom_name], ATOMS[rng.choice(list(ATOMS))]]
    P = rng.normal(size=(2, 2))
    shifts = rng.uniform(-3, 3, (2, 2))
    targets = shifts + rng.uniform(-2, 2, (2, 2))
    x, y = cp.Variable(2), cp.Variable(2)

    def own_cost(side: int, z: cp.Expression, is_plain: bool) -> cp.Expression:
        function = (is_plain and atoms[side].plain) or atoms[side].written
        return cp.sum_squares(z - targets[side]) + cp.sum(function(z - shifts[side]))

    def replies() -> Iterator[Reply]:
        for side, (own, slopes) in enumerate([(x, P @ y.value), (y, -P.T @ x.value)]):
            z = cp.Variable(2, value=own.value)
            yield Reply(z, own_cost(side, z, is_plain=True) + slopes @ z, [])

    f = own_cost(0, x, is_plain=False) + x @ P @ y - own_cost(1, y, is_plain=False)
    return Case(f"{name} saddle: {atom_name}", cvxvi.saddle(f, x, y), [f], None, replies)


def generate(seed: int) -> Case:
    """Seven in ten are planted games. The seeds go through the atoms in turn."""
    rng = np.random.default_rng(seed)
    name = f"{seed}:"
    atom = list(ATOMS)[seed % len(ATOMS)]
    if seed % 10 in (3, 7):
        return economy(rng, name)
    if seed % 10 == 9:
        return saddle_function(rng, name, atom)
    return PlantedGame(rng, atom).case(name)


def fault(reply: Reply) -> str:
    """Why the player's answer is not a best reply, or "" if it is one."""
    choice, cost, constraints = reply
    for constraint in [*constraints, *cost.domain]:
        if not np.max(constraint.violation()) <= FEASIBILITY:
            return "outside a domain or a constraint"
    # The reply is written in another form, whose rounding can put the answer just past a closed edge.
    nearby = cp.abs(choice - choice.value) <= FEASIBILITY
    present = cost.value if np.isfinite(cost.value) else _minimum(cost, [*constraints, nearby])
    best = _minimum(cost, constraints)
    return "" if present - best <= GAIN * (1 + abs(best)) else f"a best reply gains {present - best:.1e}"


def _minimum(cost: cp.Expression, constraints: list[cp.Constraint]) -> float:
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(cp.CLARABEL)
    return problem.solution.opt_val


def run(seed: int) -> tuple[str, str]:
    """The outcome, which is "right", "false" or "unsolved", and a description."""
    case = generate(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            status = case.problem.solve(x0=case.x0, max_iters=100).status
        except cvxvi.SolverError as error:
            return "unsolved", f"{case.name}: {str(error)[:80]}"
        if status != "optimal":
            return "false" if status in ("infeasible", "unbounded") else "unsolved", f"{case.name}: {status}"
        if not all(np.isfinite(cost.value) for cost in case.costs):
            return "false", f"{case.name}: a cost is not finite"
        faults = [text for text in map(fault, case.replies()) if text]
    return ("false", f"{case.name}: {faults[0]}") if faults else ("right", case.name)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    args = parser.parse_args()
    began = time.process_time()
    outcomes: Counter[str] = Counter()
    for seed in range(args.first, args.first + args.count):
        outcome, description = run(seed)
        outcomes[outcome] += 1
        if outcome != "right":
            print(f"{outcome:9}{description}", flush=True)
    counts = ", ".join(f"{outcomes[outcome]} {outcome}" for outcome in ("right", "unsolved", "false"))
    print(f"Of {args.count}: {counts}, in {time.process_time() - began:.0f} s")


if __name__ == "__main__":
    main()
