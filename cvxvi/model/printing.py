"""A problem as readable mathematics."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import cvxpy as cp

from cvxvi.adapter import tree
from cvxvi.adapter.text import TEXT, formula
from cvxvi.model.declaration import Declaration

T = TypeVar("T")


def describe(declaration: Declaration) -> str:
    has_phi = bool(tree.variables([declaration.phi]))
    change_in_phi = " + phi(v) - phi(u)" if has_phi else ""
    lines = [
        _unknowns(declaration),
        f"such that <F(u), v - u>{change_in_phi} >= 0 for all v in C",
        "where",
    ]
    entries = _first_few(list(declaration.F), lambda key: f"F[{key.name()}] = {formula(declaration.F[key])}")
    lines += [f"  {entry}" for entry in entries]
    if has_phi:
        lines.append(f"  phi = {formula(declaration.phi)}")
    return _with_named_duals("\n".join([*lines, _feasible_set(declaration)]), declaration)


def describe_game(players: list[tuple[str, str, cp.Expression]], declaration: Declaration) -> str:
    """Each player is a name, a verb and an objective."""

    def write(player: tuple[str, str, cp.Expression]) -> str:
        name, verb, objective = player
        return f"{name} {verb} {formula(objective)}"

    lines = [_unknowns(declaration), "such that no player gains by moving alone", "where"]
    lines += [f"  {line}" for line in _first_few(players, write)]
    return _with_named_duals("\n".join([*lines, _feasible_set(declaration)]), declaration)


def _with_named_duals(text: str, declaration: Declaration) -> str:
    """CVXPY names a dual variable only by a number. Write it as dual(constraint)."""
    read = {id(dual) for dual in declaration.read_duals}
    names = {
        dual.name(): f"dual({formula(constraint)})"
        for constraint in declaration.constraints
        for dual in constraint.dual_variables
        if id(dual) in read
    }
    return re.sub(r"\bvar\d+\b", lambda name: names.get(name[0], name[0]), text)


def _unknowns(declaration: Declaration) -> str:
    def write(variable: cp.Variable) -> str:
        if not variable.shape:
            return variable.name()
        return f"{variable.name()} in R^{'x'.join(map(str, variable.shape))}"

    return f"find      u = ({', '.join(_first_few(declaration.visible, write))}) in C"


def _feasible_set(declaration: Declaration) -> str:
    attributes = [constraint for variable in declaration.visible for constraint in variable.domain]
    texts = _first_few([*declaration.constraints, *attributes], formula)
    return "  C: " + "\n     ".join(texts or ["the whole space"])


def _first_few(items: Sequence[T], write: Callable[[T], str]) -> list[str]:
    """The texts of as many items as fit on a screen, and then the number of the rest."""
    texts = [write(item) for item in items[: TEXT.max_listed]]
    if len(items) > TEXT.max_listed:
        texts.append(f"... and {len(items) - TEXT.max_listed} more")
    return texts
