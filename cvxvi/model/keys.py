"""Keys that are variables, or entries or slices of them, and that cover each entry once."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter.entries import entries_of, flat, shaped
from cvxvi.errors import ModelError
from cvxvi.model.layout import entry_name

Piece = tuple[cp.Variable, np.ndarray]  # some entries of a variable, by columns

NOBODY = -1


class Ownership:
    """`owners` maps each variable to the owner of each entry, by columns. `what` names the owners."""

    def __init__(self, what: str) -> None:
        self.owners: dict[cp.Variable, np.ndarray] = {}
        self._what = what

    def add(self, key: Any, owner: int) -> Piece | None:
        """Claim the key's entries. None if it is not a variable or a part of one."""
        if (piece := entries_of(key)) is None:
            return None
        variable, entries = piece
        if variable not in self.owners:
            self.owners[variable] = np.full(variable.size, NOBODY)
        owners = self.owners[variable]
        if (taken := owners[entries] != NOBODY).any():
            name = variable.name() + entry_name(entries[np.argmax(taken)], variable.shape)
            raise ModelError(f"The variable {name} belongs to two {self._what}.")
        if key is not variable and len(np.unique(entries)) < len(entries):
            raise ModelError(f"The key {key.name()} holds an entry of {variable.name()} twice.")
        owners[entries] = owner
        return piece

    def require_whole(self, advice: str) -> None:
        for variable, owners in self.owners.items():
            if owners.min(initial=0) == NOBODY:
                name = variable.name() + entry_name(int(np.argmin(owners)), variable.shape)
                raise ModelError(f"The entry {name} belongs to none of the {self._what}. {advice}")

    def assemble(self, values: dict[Any, cp.Expression]) -> dict[cp.Variable, cp.Expression]:
        """Join the keys' expressions into one for each variable. A scalar fills its key."""
        parts: dict[cp.Variable, list[tuple[np.ndarray, cp.Expression]]] = defaultdict(list)
        whole = {}
        for key, value in values.items():
            if key in self.owners:
                whole[key] = value
            elif (piece := entries_of(key)) is not None:
                value = flat(value) if value.size == key.size else value * np.ones(key.size)
                parts[piece[0]].append((piece[1], value))
        for variable, found in parts.items():
            joined, order = cp.hstack([value for _, value in found]), np.concatenate([at for at, _ in found])
            is_in_order = np.array_equal(order, np.arange(variable.size))
            whole[variable] = shaped(joined if is_in_order else joined[np.argsort(order)], variable.shape)
        return {variable: whole[variable] for variable in self.owners}
