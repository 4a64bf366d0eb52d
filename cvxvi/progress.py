"""One line of progress for work that lasts, in a terminal or a notebook. A pipe or a file gets nothing."""

from __future__ import annotations

import multiprocessing
import os
import shutil
import sys
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar

DELAY = 2.0  # seconds before the line first appears
INTERVAL = 0.25  # seconds between two updates


class Progress:
    """A context in which `refresh()` keeps `describe()` on the last line of standard error.

    Only the outermost context has a line, so the solves inside a sweep or a search stay silent, and
    refresh the outer line instead. Solves in other threads and processes show nothing.

    Args:
        describe: Returns the text of the line.
        shown: None shows the line after `DELAY` in a terminal or a notebook, and erases it at the end.
            True shows it from the start wherever standard error goes, and leaves its last state there.
            False shows nothing, here or in the contexts inside.
    """

    def __init__(self, describe: Callable[[], str], shown: bool | None = None) -> None:
        self._describe = describe
        self._shown = shown
        self._process = os.getpid()
        self._due = time.perf_counter() + (0.0 if shown else DELAY)
        self._width = 0  # of the longest text so far

    def __enter__(self) -> Progress:
        outer = _outermost.get()
        self._token = _outermost.set(self if outer is None or self._shown else outer)
        return self

    def __exit__(self, *exception: object) -> None:
        _outermost.reset(self._token)
        if self._shown:
            self._draw()
            print(file=sys.stderr, flush=True)
        else:
            self._erase()

    def _refresh(self) -> None:
        now = time.perf_counter()
        if now < self._due:
            return
        self._due = now + INTERVAL
        is_wanted = _is_watched() if self._shown is None else self._shown
        if is_wanted and os.getpid() == self._process:  # a forked worker inherits this context
            self._draw()

    def _draw(self) -> None:
        text = self._describe()[: shutil.get_terminal_size().columns - 1]
        self._width = max(self._width, len(text))
        print("\r" + text.ljust(self._width), end="", file=sys.stderr, flush=True)

    def _erase(self) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", file=sys.stderr, flush=True)
            self._width = 0


_outermost: ContextVar[Progress | None] = ContextVar("progress", default=None)


def refresh() -> None:
    """Redraw the line if there is one and it is due. This is cheap, and every `Clock.check` calls it."""
    progress = _outermost.get()
    if progress is not None:
        progress._refresh()


def erase() -> None:
    """Clear the line before a warning is written. The next refresh draws it again."""
    progress = _outermost.get()
    if progress is not None:
        progress._erase()


def _is_watched() -> bool:
    """Whether this is the user's own thread, and standard error goes to a terminal or a notebook."""
    stream = sys.stderr
    if threading.current_thread() is not threading.main_thread() or multiprocessing.parent_process():
        return False
    is_notebook = type(stream).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(stream, "isatty") and stream.isatty())
