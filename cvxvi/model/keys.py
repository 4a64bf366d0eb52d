"""Keys that are variables, or entries or slices of them, and that cover each entry once."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter.entries import entries_of, flat, shaped
from cvxvi.errors import ModelError
from cvxvi.model.layout import entry_name

Piece = tuple[cp.Variable, np.ndarray]  # A variable, and the column-major indices of some of its entries.

NOBODY = -1


class Ownership:
    """Records which key, or which player, each entry of each variable belongs to.

    `owners` has, for each variable, the owner of each entry by columns. Messages call the owners `what`.
    """

    def __init__(self, what: str) -> None:
        self.owners: dict[cp.Variable, np.ndarray] = {}
        self._what = what

    def add(self, key: Any, owner: int) -> Piece | None:
        """Give the key's entries to the owner. Returns None if the key is not a variable or a part of one."""
        piece = entries_of(key)
        if piece is None:
            return None
        variable, entries = piece
        if variable not in self.owners:
            self.owners[variable] = np.full(variable.size, NOBODY)
        owners = self.owners[variable]
        is_taken = owners[entries] != NOBODY
        if is_taken.any():
            name = variable.name() + entry_name(entries[np.argmax(is_taken)], variable.shape)
            raise ModelError(f"The variable {name} belongs to two {self._what}.")
        if key is not variable and len(np.unique(entries)) < len(entries):
            raise ModelError(f"The key {key.name()} holds an entry of {variable.name()} twice.")
        owners[entries] = owner
        return piece

    def require_whole(self, advice: str) -> None:
        """Refuse a variable of which only a part has an owner."""
        for variable, owners in self.owners.items():
            if owners.min(initial=0) == NOBODY:
                name = variable.name() + entry_name(int(np.argmin(owners)), variable.shape)
                raise ModelError(f"The entry {name} belongs to none of the {self._what}. {advice}")

    def assemble(self, values: dict[Any, cp.Expression]) -> dict[cp.Variable, cp.Expression]:
        """Join the keys' expressions into one for each variable. A scalar fills its key."""
        whole = {}
        parts: dict[cp.Variable, list[cp.Expression]] = defaultdict(list)
        positions: dict[cp.Variable, list[np.ndarray]] = defaultdict(list)
        for key, value in values.items():
            if key in self.owners:
                whole[key] = value
            elif (piece := entries_of(key)) is not None:
                variable, entries = piece
                parts[variable].append(flat(value) if value.size == key.size else value * np.ones(key.size))
                positions[variable].append(entries)
        for variable in parts:
            joined: cp.Expression = cp.hstack(parts[variable])
            order = np.concatenate(positions[variable])
            if not np.array_equal(order, np.arange(variable.size)):
                joined = joined[np.argsort(order)]
            whole[variable] = shaped(joined, variable.shape)
        return {variable: whole[variable] for variable in self.owners}
