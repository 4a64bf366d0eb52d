"""Changes to the interpreter's settings that CVXPY's passes need, made safely among threads."""

from __future__ import annotations

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from cvxvi.adapter.tree import Node, children, walk

_FRAMES_PER_LEVEL = 12  # CVXPY's deepest pass takes about half as many for each level of an expression.
_SAFE_DEPTH = 30  # So many levels fit well within Python's default limit of 1,000 frames.


class _RecursionLimit:
    """The limit is the whole process's, so it is put back only when the last thread is done with it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._original = 0

    @contextlib.contextmanager
    def raised_by(self, frames: int) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._original = sys.getrecursionlimit()
            self._users += 1
            sys.setrecursionlimit(max(sys.getrecursionlimit(), self._original + frames))
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    sys.setrecursionlimit(self._original)


_LIMIT = _RecursionLimit()


def deep_recursion(roots: Iterable[Node]) -> contextlib.AbstractContextManager[None]:
    """Let CVXPY's own recursive passes go as deep as these expressions are."""
    depth: dict[int, int] = {}
    for node in walk(roots):
        depth[id(node)] = 1 + max((depth[id(child)] for child in children(node)), default=0)
    deepest = max(depth.values(), default=0)
    if deepest < _SAFE_DEPTH:
        return contextlib.nullcontext()
    return _LIMIT.raised_by(_FRAMES_PER_LEVEL * deepest)


class _ThreadPattern(threading.local):
    """Stands in a warning filter for the pattern of messages, and matches none until a thread says so.

    `match` is always a built-in, so Python does not switch threads halfway down the list of filters.
    """

    match: Any = frozenset().__contains__


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Drop this thread's warnings, which are about problems that the user never wrote.

    `warnings.catch_warnings` would drop those of all threads, and can leave the wrong filters behind.
    """
    pattern = _ThreadPattern()
    pattern.match = bool
    filters: Any = warnings.filters
    entry = ("ignore", pattern, Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # Another thread may have copied the list meanwhile.
        with contextlib.suppress(ValueError):  # Or it may have reset the list.
            filters.remove(entry)
