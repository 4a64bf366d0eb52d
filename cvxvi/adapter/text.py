"""CVXPY objects in error messages."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

_WIDTH = 200  # about two lines of a terminal
_MOST_NUMBERS, _EDGE_NUMBERS = 12, 2  # a longer array shows only its ends, to leave room for the rest


def show(thing: Any, width: int = _WIDTH) -> str:
    """One bounded line of text for an error message."""
    if isinstance(thing, str):
        thing = f"the string {thing!r}"
    try:
        with np.printoptions(threshold=_MOST_NUMBERS, edgeitems=_EDGE_NUMBERS):
            text = re.sub(r"\s+", " ", str(thing))
    except RecursionError:
        return f"a deeply nested {type(thing).__name__}"
    return text if len(text) <= width else f"{text[: width // 2]} ... {text[-width // 2 :]}"
