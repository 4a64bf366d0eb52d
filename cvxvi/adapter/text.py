"""CVXPY objects in error messages."""

from __future__ import annotations

import re
from typing import Any

import numpy as np


def show(thing: Any, width: int = 200) -> str:
    """One bounded line of text for an error message."""
    if isinstance(thing, str):
        thing = f"the string {thing!r}"
    try:
        with np.printoptions(threshold=12, edgeitems=2):
            text = re.sub(r"\s+", " ", str(thing))
    except RecursionError:
        return f"a deeply nested {type(thing).__name__}"
    return text if len(text) <= width else f"{text[: width // 2]} ... {text[-width // 2 :]}"
