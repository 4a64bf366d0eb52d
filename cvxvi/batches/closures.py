"""Finds Parameters that a user's function reads behind the model's back, which a copy cannot follow."""

from __future__ import annotations

import functools
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.copying import callback_of
from cvxvi.adapter.text import show
from cvxvi.atoms.function import Function
from cvxvi.errors import ModelError

_LIBRARIES = {"cvxpy", "cvxvi", "numpy", "scipy", "pandas", *sys.stdlib_module_names}


def check_copyable(expressions: Iterable[Any], swept: list[cp.Parameter]) -> None:
    """Refuse a model whose functions would go on reading the original of a Parameter that a copy changes."""
    wanted = {id(parameter) for parameter in swept}
    for node in tree.walk(expressions):
        for function in [node.fun, node.jac] if isinstance(node, Function) else [callback_of(node)]:
            if function is not None and (parameter := _reached(function, wanted)) is not None:
                raise ModelError(
                    f"The function behind {show(node)} holds the Parameter {parameter.name()}. An executor "
                    "solves each scenario on a copy of the problem, and the function would read the "
                    "original. Pass the Parameter as an argument, as in cvxvi.function(fun, [x, p], "
                    "shape=...), write a CallbackParam as an expression, or sweep without an executor."
                )


def _reached(function: Any, wanted: set[int]) -> cp.Parameter | None:
    """A wanted Parameter that is reached through code. A copy shares code, but has its own objects."""
    stack = [(function, False)]
    seen: dict[tuple[int, bool], Any] = {}  # holding each item keeps its id its own
    while stack:
        item, is_shared = stack.pop()
        if is_shared and id(item) in wanted:
            return item
        if (id(item), is_shared) not in seen:
            seen[id(item), is_shared] = item
            is_shared = is_shared or isinstance(item, types.FunctionType | type)
            stack += [(part, is_shared) for part in _parts(item) if not isinstance(part, int | float | str)]
    return None


def _parts(item: Any) -> Iterable[Any]:
    if isinstance(item, types.FunctionType):
        return _named_by(item)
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


def _named_by(function: types.FunctionType) -> Iterator[Any]:
    """The defaults, the closure, and the globals and attributes of modules that the code mentions."""
    found = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        if cell != types.CellType():  # an empty cell is a name that has no value yet
            found.append(cell.cell_contents)
    names: set[str] = set()
    codes = [function.__code__]
    for code in codes:
        names.update(code.co_names)
        codes += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
    if not _is_library(function.__module__):
        found += [function.__globals__[name] for name in names & function.__globals__.keys()]
    modules: set[int] = set()
    for item in found:
        if isinstance(item, types.ModuleType) and not _is_library(item.__name__) and id(item) not in modules:
            modules.add(id(item))
            found += [vars(item)[name] for name in names & vars(item).keys()]
        yield item


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
