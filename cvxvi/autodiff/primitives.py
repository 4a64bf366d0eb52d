"""The elementwise functions that every nonlinear expression is reduced to, with their derivatives.

A rule is `partial(f, y, *args)`, where y is the function's value and `f(name, *args)` applies another
primitive. The same rule runs on arrays for Jacobians and on graph values for symbolic gradients. At a
kink it gives a subgradient. None stands for a zero derivative.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Primitive(NamedTuple):
    value: Callable[..., Any]
    partials: tuple[Callable[..., Any] | None, ...]


def _unary(value: Callable[..., Any], partial: Callable[..., Any] | None) -> Primitive:
    return Primitive(value, (partial,))


def _lowered(f: Callable[..., Any], exponent: Any) -> Any:
    """The exponent less one. Zero stays, since its term vanishes and must not become 0 times infinity."""
    return exponent - f("abs", f("sign", exponent))


def _power_log(x: Any, p: Any, k: Any) -> Any:
    """x^p log(x)^k, with its limit at x = 0. All derivatives of x^p, in x and in p, are sums of these."""
    return np.where((x == 0) & (p > 0), 0.0, np.power(x, p) * np.power(np.log(np.where(k == 0, 1.0, x)), k))


def _power_log_slope(f: Callable[..., Any], y: Any, x: Any, p: Any, k: Any) -> Any:
    return p * f("power_log", x, p - 1, k) + k * f("power_log", x, p - 1, _lowered(f, k))


PRIMITIVES: dict[str, Primitive] = {
    "identity": _unary(np.positive, lambda f, y, x: 1.0),
    "frozen": _unary(np.positive, None),
    "sign": _unary(np.sign, None),
    "step": _unary(lambda x: (x >= 0).astype(float), None),
    "abs": _unary(np.abs, lambda f, y, x: f("sign", x)),
    "exp": _unary(np.exp, lambda f, y, x: y),
    "log": _unary(np.log, lambda f, y, x: 1 / x),
    "log1p": _unary(np.log1p, lambda f, y, x: 1 / (1 + x)),
    "entr": _unary(special.entr, lambda f, y, x: -1 - f("log", x)),
    "logistic": _unary(lambda x: np.logaddexp(0, x), lambda f, y, x: f("expit", x)),
    "expit": _unary(special.expit, lambda f, y, x: y * f("expit", -x)),
    "sin": _unary(np.sin, lambda f, y, x: f("cos", x)),
    "cos": _unary(np.cos, lambda f, y, x: -f("sin", x)),
    "tan": _unary(np.tan, lambda f, y, x: 1 + y * y),
    "arctan": _unary(np.arctan, lambda f, y, x: 1 / (1 + x * x)),
    "sinh": _unary(np.sinh, lambda f, y, x: f("cosh", x)),
    "cosh": _unary(np.cosh, lambda f, y, x: f("sinh", x)),
    "tanh": _unary(np.tanh, lambda f, y, x: f("cosh", x) ** -2),
    "asinh": _unary(np.arcsinh, lambda f, y, x: (1 + x * x) ** -0.5),
    "atanh": _unary(np.arctanh, lambda f, y, x: 1 / (1 - x * x)),
    "normcdf": _unary(special.ndtr, lambda f, y, x: f("exp", -0.5 * x * x) / math.sqrt(2 * math.pi)),
    "power": Primitive(np.power, (lambda f, y, x, p: p * x ** _lowered(f, p), None)),  # p is a constant
    "power_log": Primitive(  # k is a constant
        _power_log, (_power_log_slope, lambda f, y, x, p, k: f("power_log", x, p, k + 1), None)
    ),
    "multiply": Primitive(np.multiply, (lambda f, y, a, b: b, lambda f, y, a, b: a)),
    "divide": Primitive(np.divide, (lambda f, y, a, b: 1 / b, lambda f, y, a, b: -y / b)),
    "maximum": Primitive(
        np.maximum, (lambda f, y, a, b: f("step", a - b), lambda f, y, a, b: 1 - f("step", a - b))
    ),
    "rel_entr": Primitive(
        special.rel_entr, (lambda f, y, a, b: 1 + f("log", a / b), lambda f, y, a, b: -a / b)
    ),
}


def evaluate(name: str, *args: Any) -> Any:
    return PRIMITIVES[name].value(*args)


def is_smooth(name: str, *args: Any) -> bool:
    """Whether the primitive is differentiable around these arguments, if its slopes there are finite."""
    if name == "power":
        return bool(np.all((args[0] != 0) | (args[1] % 1 == 0)))
    if name == "power_log":
        return bool(np.all(args[0] != 0))
    return name not in ("sign", "step", "abs", "maximum")
