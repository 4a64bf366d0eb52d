"""Copies of expressions: for another thread, and for another process."""

from __future__ import annotations

import io
import pickle
import types
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import cvxpy as cp
from cvxpy.lin_ops import lin_utils
from cvxpy.utilities.canonical import Canonical

from cvxvi.adapter.tree import walk

T = TypeVar("T")


def copy_variable(variable: cp.Variable) -> cp.Variable:
    """A new variable with the same shape, name and attributes."""
    attributes: dict[str, Any] = {
        name: value for name, value in variable.attributes.items() if value is not False and value is not None
    }
    return cp.Variable(variable.shape, name=variable.name(), **attributes)


def pickling_order(roots: Iterable[Any]) -> list[Any]:
    """Every CVXPY object that the roots hold, innermost first. Pickled in this order, none recurses far."""
    return walk(roots, below=_held)


def _held(node: Canonical) -> list[Canonical]:
    """The CVXPY objects in any attribute of the node."""
    found = []
    for value in vars(node).values():
        items = value if isinstance(value, list | tuple) else [value]
        found += [item for item in items if isinstance(item, Canonical)]
    return found


def reserve_ids(nodes: Iterable[Any]) -> None:
    """Keep CVXPY from giving out again the ids of objects that came from another process."""
    taken = max((getattr(node, "id", 0) for node in nodes), default=0)
    if lin_utils.ID_COUNTER.count <= taken:
        lin_utils.ID_COUNTER.count = taken + 1


def private_copy(thing: T) -> T:
    """A deep copy for one thread's use. It shares functions and classes, and keeps CVXPY's ids.

    `copy.deepcopy` writes to what it copies, and renumbers leaves but not the cone forms cached over them.
    """
    shared: list[Any] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if not isinstance(item, types.FunctionType | types.BuiltinFunctionType | type):
                return None
            shared.append(item)
            return len(shared) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return shared[index]

    buffer = io.BytesIO()
    Writer(buffer, pickle.HIGHEST_PROTOCOL).dump(thing)
    buffer.seek(0)
    return Reader(buffer).load()


def callback_of(parameter: object) -> Callable[[], Any] | None:
    """The function behind a `cp.CallbackParam`, or None."""
    return parameter._callback if isinstance(parameter, cp.CallbackParam) else None
