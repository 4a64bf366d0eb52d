"""The Parameters whose effect on F no tape can follow."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.copying import callback_of
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, leaf_value
from cvxvi.atoms.function import Function
from cvxvi.sensitivity.differences import is_opaque
from cvxvi.sensitivity.partials import nudged, parameters_at
from cvxvi.sensitivity.sites import Site

_WIDTH = 80  # of an expression in a message


def refusals(site: Site) -> dict[int, str]:
    """By the id of each Parameter that cannot be differentiated, the reason and what to do."""
    F = site.lifted.F
    found = {
        which: f"{reason}. Write that term another way."
        for which, reason in site.lifted.lifting.refused.items()
    }
    for node in tree.walk(site.lifted.lifting.declaration.F.values()) if F.tape.has_external_function else ():
        if reason := _opacity(node):
            found.update((id(parameter), reason) for parameter in tree.parameters([node]))

    callbacks = [parameter for parameter, _ in site.values if callback_of(parameter) is not None]
    advice = "Write it as an expression of Parameters instead."
    found.update((id(parameter), f"it is a CallbackParam. {advice}") for parameter in callbacks)
    if not (callbacks or F.tape.has_external_function):
        return found

    def readings() -> list[Any]:
        return [F.tape(site.at), *(as_array(leaf_value(parameter)).copy() for parameter in callbacks)]

    reasons = ["a cvxvi.function reads its value. Pass it in that function's argument, and give a jac."]
    reasons += [f"the CallbackParam {parameter.name()} reads its value. {advice}" for parameter in callbacks]
    with parameters_at(site.values):
        before = readings()
        for parameter, value in site.values:
            with parameters_at([(parameter, nudged(value))]):
                for reason, old, new in zip(reasons, before, readings(), strict=True):
                    if not np.array_equal(old, new):
                        found.setdefault(id(parameter), reason)
    return found


def _opacity(node: Any) -> str:
    if not is_opaque(node):
        return ""
    if isinstance(node, Function):
        return f"it is passed to {show(node, _WIDTH)}, which has no jac. Give it one."
    return f"it stands in {show(node, _WIDTH)}, which has no rule for its derivative. Write it another way."
