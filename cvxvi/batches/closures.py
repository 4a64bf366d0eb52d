"""Finds Parameters that a user's function reads through a closure or a global, and not as arguments."""

from __future__ import annotations

import functools
import sys
import types
from collections.abc import Iterable, Iterator

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.copying import callback_of
from cvxvi.adapter.text import show
from cvxvi.atoms.function import Function
from cvxvi.errors import ModelError

_LIBRARIES = {"cvxpy", "cvxvi", "numpy", "scipy", "pandas", *sys.stdlib_module_names}


def check_copyable(expressions: Iterable[tree.Node], swept: list[cp.Parameter]) -> None:
    """Refuse a model whose functions would go on reading the original of a Parameter that a copy changes."""
    swept_ids = {id(parameter) for parameter in swept}
    for node in tree.walk(expressions):
        functions = [node.fun, node.jac] if isinstance(node, Function) else [callback_of(node)]
        parameter = _find_shared_parameter([f for f in functions if f is not None], swept_ids)
        if parameter is not None:
            raise ModelError(
                f"The function behind {show(node)} holds the Parameter {parameter.name()}. An executor "
                "solves the scenarios on copies of the problem, and the function would read the original. "
                "Pass the Parameter as an argument, as in cvxvi.function(fun, [x, p], shape=...), write a "
                "CallbackParam as an expression, or sweep without an executor."
            )


def _find_shared_parameter(roots: list[object], swept_ids: set[int]) -> cp.Parameter | None:
    """A swept Parameter that the roots reach through a function or a class.

    A copy of the problem has its own objects, but shares functions and classes, and all that those hold.
    """
    pending = [(root, False) for root in roots]
    seen: dict[tuple[int, bool], object] = {}  # Holding an item keeps its id from being reused.
    while pending:
        item, is_shared = pending.pop()
        if is_shared and isinstance(item, cp.Parameter) and id(item) in swept_ids:
            return item
        if (id(item), is_shared) in seen:
            continue
        seen[id(item), is_shared] = item
        are_parts_shared = is_shared or isinstance(item, types.FunctionType | type)
        pending += [
            (part, are_parts_shared) for part in _parts(item) if not isinstance(part, int | float | str)
        ]
    return None


def _parts(item: object) -> Iterable[object]:
    """The objects that the item refers to, other than those of libraries."""
    if isinstance(item, types.FunctionType):
        return _referenced_by(item)
    if isinstance(item, types.MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, property | staticmethod | classmethod):
        return [item.fget if isinstance(item, property) else item.__func__]
    if isinstance(item, dict):
        return [*item, *item.values()]
    if isinstance(item, list | tuple | set | frozenset):
        return item
    if isinstance(item, np.ndarray):
        return item.flat if item.dtype == object else []
    if isinstance(item, cp.Expression):
        return [*tree.children(item), callback_of(item)]
    if isinstance(item, type):
        return [] if _is_library(item.__module__) else [*vars(item).values(), *item.__bases__]
    if isinstance(item, types.ModuleType):
        return []
    slots = [getattr(item, name, None) for name in getattr(type(item), "__slots__", ())]
    return [type(item), *getattr(item, "__dict__", {}).values(), *slots]


def _referenced_by(function: types.FunctionType) -> Iterator[object]:
    """The defaults, the closure, and the globals and attributes of modules that the code mentions."""
    found: list[object] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        if cell != types.CellType():  # An empty cell is a name that has no value yet.
            found.append(cell.cell_contents)
    names: set[str] = set()
    codes = [function.__code__]
    for code in codes:  # The list grows by the code of nested functions.
        names.update(code.co_names)
        codes += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    if not _is_library(function.__module__):
        found += [function.__globals__[name] for name in names & function.__globals__.keys()]
    modules: set[int] = set()
    for item in found:  # The list grows by the attributes of the user's modules.
        if isinstance(item, types.ModuleType) and not _is_library(item.__name__) and id(item) not in modules:
            modules.add(id(item))
            found += [vars(item)[name] for name in names & vars(item).keys()]
        yield item


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
