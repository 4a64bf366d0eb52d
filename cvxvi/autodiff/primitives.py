"""The elementwise functions to which every nonlinear expression is reduced, with one record for each.

A partial derivative is a rule `partial(f, y, *args)`, where y is the function's value and `f(name, *args)`
applies another primitive. The same rule runs on arrays, for Jacobians, and on graph values, for symbolic
gradients. At a kink it gives a subgradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from cvxvi.autodiff.matrices import Array

Rule: TypeAlias = Callable[..., Any]  # A rule runs on arrays or on graph values.
Radius: TypeAlias = Callable[..., Array | float]  # A radius is a function of the primitive's arguments.


@dataclass(frozen=True)
class Partial:
    """The derivative in one argument.

    Attributes:
        rule: Gives its value.
        radius: About how far the argument can move before that value says nothing of the function. It is
            the distance to a pole, and infinite for a polynomial. None stands for 1 + |argument|.
    """

    rule: Rule
    radius: Radius | None = None


@dataclass(frozen=True)
class Primitive:
    """What is known of an elementwise function. The defaults claim nothing.

    Attributes:
        value: The function.
        partials: One for each argument. None stands for a zero derivative.
        is_smooth: Whether it is differentiable near the given arguments, if its derivatives there are finite.
        increases_on: An interval that holds its whole domain, if it never decreases there.
        is_positive: Whether it is never zero or negative.
        has_positive_derivative: If so, a derivative that is computed as zero has underflowed.
    """

    value: Callable[..., Array]
    partials: tuple[Partial | None, ...]
    is_smooth: Callable[..., bool]
    increases_on: tuple[float, float] | None = None
    is_positive: bool = False
    has_positive_derivative: bool = False


def evaluate(name: str, *args: Array | float) -> Array:
    """Apply a primitive to arrays."""
    return PRIMITIVES[name].value(*args)


def _always(*args: Array) -> bool:
    return True


def _never(*args: Array) -> bool:
    return False


def _polynomial(rule: Rule) -> Partial:
    """The derivative of a function that is piecewise polynomial in this argument, or nearly so."""
    return Partial(rule, lambda *args: np.inf)


def _smooth(
    value: Callable[[Array], Array],
    rule: Rule,
    radius: Radius | None = None,
    increases_on: tuple[float, float] | None = None,
) -> Primitive:
    """A smooth function of one argument."""
    return Primitive(value, (Partial(rule, radius),), _always, increases_on)


def _saturating(value: Callable[[Array], Array], rule: Rule, is_positive: bool) -> Primitive:
    """A smooth function of one argument, whose derivative is positive but tends to zero."""
    return Primitive(value, (Partial(rule),), _always, _LINE, is_positive, has_positive_derivative=True)


def _decremented(f: Rule, exponent: Any) -> Any:
    """The exponent less one. Zero stays zero, since its term vanishes and must not become 0 * inf."""
    return exponent - f("abs", f("sign", exponent))


def _power_log(x: Array, p: Array, k: Array) -> Array:
    """x^p log(x)^k, with its limit at x = 0. All derivatives of x^p, in x and in p, are sums of these."""
    logarithm = np.log(np.where(k == 0, 1.0, x))
    return np.where((x == 0) & (p > 0), 0.0, np.power(x, p) * np.power(logarithm, k))


def _power_log_in_x(f: Rule, y: Any, x: Any, p: Any, k: Any) -> Any:
    return p * f("power_log", x, p - 1, k) + k * f("power_log", x, p - 1, _decremented(f, k))


_LINE = (-np.inf, np.inf)

PRIMITIVES: dict[str, Primitive] = {
    "identity": Primitive(np.positive, (_polynomial(lambda f, y, x: 1.0),), _always, _LINE),
    "frozen": Primitive(np.positive, (None,), _always, _LINE),  # the identity, held constant in derivatives
    "sign": Primitive(np.sign, (None,), _never, _LINE),
    "step": Primitive(lambda x: (x >= 0).astype(float), (None,), _never, _LINE),
    "abs": Primitive(np.abs, (_polynomial(lambda f, y, x: f("sign", x)),), _never),
    "entr": Primitive(special.entr, (_polynomial(lambda f, y, x: -1 - f("log", x)),), _always),
    "log": _smooth(np.log, lambda f, y, x: 1 / x, np.abs, (0.0, np.inf)),
    "log1p": _smooth(np.log1p, lambda f, y, x: 1 / (1 + x), lambda x: abs(1 + x), (-1.0, np.inf)),
    "sin": _smooth(np.sin, lambda f, y, x: f("cos", x)),
    "cos": _smooth(np.cos, lambda f, y, x: -f("sin", x)),
    "tan": _smooth(np.tan, lambda f, y, x: 1 + y * y, lambda x: abs(np.cos(x))),
    "sinh": _smooth(np.sinh, lambda f, y, x: f("cosh", x), increases_on=_LINE),
    "cosh": _smooth(np.cosh, lambda f, y, x: f("sinh", x)),
    "asinh": _smooth(np.arcsinh, lambda f, y, x: (1 + x * x) ** -0.5, increases_on=_LINE),
    "atanh": _smooth(np.arctanh, lambda f, y, x: 1 / (1 - x * x), lambda x: 1 - abs(x), (-1.0, 1.0)),
    "exp": _saturating(np.exp, lambda f, y, x: y, is_positive=True),
    "logistic": _saturating(lambda x: np.logaddexp(0, x), lambda f, y, x: f("expit", x), is_positive=True),
    "expit": _saturating(special.expit, lambda f, y, x: y * f("expit", -x), is_positive=True),
    "normcdf": _saturating(
        special.ndtr, lambda f, y, x: f("exp", -0.5 * x * x) / math.sqrt(2 * math.pi), is_positive=True
    ),
    "arctan": _saturating(np.arctan, lambda f, y, x: 1 / (1 + x * x), is_positive=False),
    "tanh": _saturating(np.tanh, lambda f, y, x: f("cosh", x) ** -2, is_positive=False),
    "power": Primitive(  # p is a constant
        np.power,
        (
            Partial(
                lambda f, y, x, p: p * x ** _decremented(f, p), lambda x, p: np.where(p >= 1, np.inf, abs(x))
            ),
            None,
        ),
        lambda x, p: bool(np.all((x != 0) | (p % 1 == 0))),
    ),
    "power_log": Primitive(  # k is a constant
        _power_log,
        (Partial(_power_log_in_x), Partial(lambda f, y, x, p, k: f("power_log", x, p, k + 1)), None),
        lambda x, p, k: bool(np.all(x != 0)),
    ),
    "multiply": Primitive(
        np.multiply, (_polynomial(lambda f, y, a, b: b), _polynomial(lambda f, y, a, b: a)), _always
    ),
    "divide": Primitive(
        np.divide,
        (_polynomial(lambda f, y, a, b: 1 / b), Partial(lambda f, y, a, b: -y / b, lambda a, b: abs(b))),
        _always,
    ),
    "maximum": Primitive(
        np.maximum,
        (
            _polynomial(lambda f, y, a, b: f("step", a - b)),
            _polynomial(lambda f, y, a, b: 1 - f("step", a - b)),
        ),
        _never,
    ),
    "rel_entr": Primitive(
        special.rel_entr,
        (
            _polynomial(lambda f, y, a, b: 1 + f("log", a / b)),
            Partial(lambda f, y, a, b: -a / b, lambda a, b: abs(b)),
        ),
        _always,
    ),
}
