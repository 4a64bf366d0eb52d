"""Copies of expressions: with other arguments, for another thread, and for another process."""

from __future__ import annotations

import io
import pickle
import types
from collections.abc import Iterable
from typing import Any, TypeVar

import cvxpy as cp
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops import lin_utils
from cvxpy.utilities.canonical import Canonical

from cvxvi.adapter.text import show
from cvxvi.adapter.tree import Derivative, Huber, atom_name, children, is_a, is_foreign, walk
from cvxvi.errors import ModelError

T = TypeVar("T")


def copy_node(node: Any, parts: list[Any]) -> Any:
    """The node over other `children`. Every copy of an atom or a constraint is made here.

    Raises:
        ModelError: If CVXPY's copy has another shape, and so another meaning.
    """
    if isinstance(node, cp.PowCone3D):
        result = type(node)(*parts)
    elif isinstance(node, cp.PowConeND):
        result = cp.PowConeND(*parts, axis=node.axis)
    elif isinstance(node, Huber):
        result = cp.huber(*parts)
    elif isinstance(node, SuppFuncAtom):
        result = SuppFuncAtom(parts[0], node._parent)
    else:
        result = node.copy(parts[: len(node.args)])
    if getattr(node, "keepdims", False) and not result.keepdims:  # the copies of some norms drop it
        result = cp.reshape(result, node.shape, order="F")
    return with_shape_of(node, result)


def with_shape_of(node: Any, copy: T) -> T:
    """The copy, checked to have the node's shape."""
    if (shape := copy.shape) != node.shape:  # type: ignore[attr-defined]
        raise ModelError(
            f"CVXPY's copy of {atom_name(node)} in {show(node)} has shape {shape} and not {node.shape}. "
            "Write that term another way."
        )
    return copy


def substitute(root: Any, swaps: dict[int, cp.Expression]) -> Any:
    """The expression with some nodes, given by id, replaced. Untouched subtrees are shared."""
    return substitute_each([root], swaps)[0]


def substitute_each(roots: list[Any], swaps: dict[int, cp.Expression]) -> list[Any]:
    """Likewise for several expressions. What they shared before, they share after."""
    done = dict(swaps)
    for node in walk(roots, lambda node: id(node) in swaps, copied_parts):
        parts = copied_parts(node)
        if any(id(part) in done for part in parts):
            done[id(node)] = copy_node(node, [done.get(id(part), part) for part in parts])
    return [done.get(id(root), root) for root in roots]


def copied_parts(node: Any) -> list[Any]:
    """The children that `copy_node` replaces."""
    if is_a(node, (SuppFuncAtom, Derivative)):
        return node.args
    return [] if is_foreign(node) else children(node)


def copy_variable(variable: cp.Variable) -> cp.Variable:
    attributes = {
        name: value for name, value in variable.attributes.items() if value is not False and value is not None
    }
    return cp.Variable(variable.shape, name=variable.name(), **attributes)


def pickling_order(roots: Iterable[Any]) -> list[Any]:
    """Every CVXPY object that the roots hold, innermost first. Pickled in this order, none recurses far."""
    return walk(roots, below=_held)


def _held(node: Any) -> list[Any]:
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


def callback_of(parameter: cp.Parameter) -> Any:
    """The function behind a `cp.CallbackParam`, or None."""
    return parameter._callback if isinstance(parameter, cp.CallbackParam) else None
