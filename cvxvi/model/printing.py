"""A problem as readable mathematics."""

from __future__ import annotations

import cvxpy as cp

from cvxvi.adapter import tree
from cvxvi.adapter.text import formula
from cvxvi.model.declaration import Declaration

_MOST_LINES = 12  # of each list, so that a large model still prints on one screen


def describe(declaration: Declaration) -> str:
    has_phi = bool(tree.variables([declaration.phi]))
    lines = [
        f"find      u = ({_unknowns(declaration)}) in C",
        f"such that <F(u), v - u>{' + phi(v) - phi(u)' * has_phi} >= 0 for all v in C",
        "where",
    ]
    lines += _few([f"  F[{variable.name()}] = {formula(value)}" for variable, value in declaration.F.items()])
    lines += [f"  phi = {formula(declaration.phi)}"] * has_phi
    return "\n".join([*lines, _feasible_set(declaration)])


def describe_game(players: list[tuple[str, str, cp.Expression]], declaration: Declaration) -> str:
    """Each player is a name, a verb and an objective."""
    lines = [
        f"find      u = ({_unknowns(declaration)}) in C",
        "such that no player gains by moving alone",
        "where",
    ]
    lines += [f"  {name} {verb} {formula(objective)}" for name, verb, objective in players[:_MOST_LINES]]
    lines += [f"  ... and {len(players) - _MOST_LINES} more"] * (len(players) > _MOST_LINES)
    return "\n".join([*lines, _feasible_set(declaration)])


def _unknowns(declaration: Declaration) -> str:
    shapes = ["x".join(map(str, variable.shape)) for variable in declaration.visible]
    names = [
        v.name() + (shape and f" in R^{shape}") for v, shape in zip(declaration.visible, shapes, strict=True)
    ]
    return ", ".join(_few(names))


def _feasible_set(declaration: Declaration) -> str:
    constraints = [*declaration.constraints, *declaration.attributes]
    texts = [formula(constraint) for constraint in constraints[:_MOST_LINES]] or ["the whole space"]
    texts += [f"... and {len(constraints) - _MOST_LINES} more"] * (len(constraints) > _MOST_LINES)
    return "  C: " + "\n     ".join(texts)


def _few(items: list[str]) -> list[str]:
    return (
        items
        if len(items) <= _MOST_LINES
        else [*items[:_MOST_LINES], f"  ... and {len(items) - _MOST_LINES} more"]
    )
