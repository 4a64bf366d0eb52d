"""One record for each atom: its value, derivative, smoothness and domain.

Every question of those kinds is answered from `record_of(node)`. docs/code.md says how to add an atom.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.atoms.base import EvaluatedAtom
from cvxvi.atoms.function import Function
from cvxvi.model import domains, rules
from cvxvi.model.domains import DomainCondition, DomainRule
from cvxvi.model.rules import Rule, elementwise, primitive, whole


class Differentiation(enum.Enum):
    """Where an atom's derivative comes from."""

    CHAIN_RULE = "the derivatives of the primitives in its formula, exactly and to any order"
    SUPPLIED = "the user's Jacobian, which gives the first order only"
    DIFFERENCES = "finite differences of its value"


class Smoothness(enum.Enum):
    """Where an atom is continuously differentiable."""

    SMOOTH = "throughout the interior of its domain"
    HOMOGENEOUS = "likewise, but it is positively homogeneous, so it has a kink where all arguments vanish"
    KINKED_AT_ZERO = "wherever its value is not zero, so a power of it above one is smooth"
    KINKED = "away from some kinks"
    UNKNOWN = "nothing is assumed"


@dataclass(frozen=True, kw_only=True)
class AtomRecord:
    """What the package knows about an atom. No field has a default.

    Attributes:
        value: Writes the atom's value as operations of a graph.
        derivative: How that value is differentiated.
        smoothness: Where the atom is continuously differentiable.
        domain: Gives the conditions on its arguments under which the atom exists inside a cost.
    """

    value: Rule
    derivative: Differentiation
    smoothness: Smoothness
    domain: DomainRule

    def __post_init__(self) -> None:
        for field in fields(self):
            if getattr(self, field.name) is None:
                raise TypeError(f"An atom's record needs its {field.name}.")


def record_of(node: tree.Node) -> AtomRecord:
    """The node's record. An atom from elsewhere that has none is evaluated by CVXPY, and is not smooth.

    Raises:
        TypeError: If one of this package's own atoms has no record.
    """
    entry = ATOMS.get(tree.atom_name(node))
    if entry is not None:
        return entry if isinstance(entry, AtomRecord) else entry(node)
    if tree.is_a(node, tree.Leaf):
        return _LEAF
    if tree.is_a(node, EvaluatedAtom):
        raise TypeError(f"The atom {tree.atom_name(node)} has no record in cvxvi.model.atom_table.ATOMS.")
    return _WITHOUT_FORMULA


def cost_domain(node: tree.Node) -> list[DomainCondition]:
    """The conditions under which the node itself exists inside a cost. Its arguments bring their own."""
    return record_of(node).domain(node)


def dcp_domain(node: tree.Node) -> list[cp.Constraint]:
    """The constraints that the node itself brings to phi or to a constraint.

    They are the closure of its `cost_domain`, except that CVXPY keeps the base of most whole powers
    nonnegative, since x³ is convex only there.
    """
    if tree.is_a(node, tree.Power):
        return tree.domain(node)
    return [condition.constraint for condition in cost_domain(node)]


def _formula(value: Rule, smoothness: Smoothness, domain: DomainRule) -> AtomRecord:
    """The record of an atom that is written with the graph's primitives."""
    return AtomRecord(
        value=value, derivative=Differentiation.CHAIN_RULE, smoothness=smoothness, domain=domain
    )


def _without_formula(domain: DomainRule) -> AtomRecord:
    """The record of an atom that only its own `numeric` can evaluate."""
    return AtomRecord(
        value=rules.external_call,
        derivative=Differentiation.DIFFERENCES,
        smoothness=Smoothness.UNKNOWN,
        domain=domain,
    )


SMOOTH = Smoothness.SMOOTH
HOMOGENEOUS = Smoothness.HOMOGENEOUS
KINKED_AT_ZERO = Smoothness.KINKED_AT_ZERO
KINKED = Smoothness.KINKED

_LEAF = _formula(rules.variable, SMOOTH, domains.everywhere)
_WITHOUT_FORMULA = _without_formula(domains.as_cvxpy_states)
_REARRANGEMENT = _formula(rules.rearrangement, SMOOTH, domains.everywhere)
_MAXIMUM = _formula(elementwise(rules.maximum), KINKED, domains.everywhere)


def _maximum_record(atom: cp.maximum) -> AtomRecord:
    """max(x, 0), which is `cp.pos`, has its only kink where it vanishes."""
    is_positive_part = len(atom.args) == 2 and any(map(_is_zero, atom.args))
    return replace(_MAXIMUM, smoothness=KINKED_AT_ZERO) if is_positive_part else _MAXIMUM


def _is_zero(expression: cp.Expression) -> bool:
    if expression.variables() or expression.parameters():
        return False
    return not np.any(np.asarray(expression.value))


def _pnorm_record(atom: tree.Pnorm) -> AtomRecord:
    value = whole(rules.pnorm)
    if atom.p < 1:
        return _formula(value, HOMOGENEOUS, domains.nonnegative)
    # CVXPY rounds a p that is very near one to one, which gives the kinks of the 1-norm.
    return _formula(value, KINKED if atom.p == 1 else KINKED_AT_ZERO, domains.everywhere)


def _function_record(atom: Function) -> AtomRecord:
    record = _without_formula(domains.everywhere)
    return record if atom.jac is None else replace(record, derivative=Differentiation.SUPPLIED)


# The keys are the names that `tree.atom_name` gives. Where the record depends on the atom's data, the entry
# is a function that returns it.
ATOMS: dict[str, AtomRecord | Callable[[Any], AtomRecord]] = {
    # Atoms that only select, repeat or rearrange entries.
    **dict.fromkeys(
        [
            "index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "Hstack", "Vstack",
            "Concatenate", "diag_vec", "diag_mat", "upper_tri", "real", "conj", "nonneg_wrap", "nonpos_wrap",
            "psd_wrap", "nsd_wrap", "symmetric_wrap", "hermitian_wrap", "skew_symmetric_wrap", "Total",
        ],
        _REARRANGEMENT,
    ),
    # Sums and products.
    "AddExpression": _formula(rules.addition, SMOOTH, domains.everywhere),
    "NegExpression": _formula(elementwise(lambda x: -x), SMOOTH, domains.everywhere),
    "multiply": _formula(elementwise(lambda a, b: a * b), SMOOTH, domains.everywhere),
    # A quotient exists on both sides of its pole, which is not a convex condition.
    "DivExpression": _formula(elementwise(lambda a, b: a / b), SMOOTH, domains.everywhere),
    "MulExpression": _formula(rules.matmul, SMOOTH, domains.everywhere),
    "QuadForm": _formula(rules.quad_form, SMOOTH, domains.everywhere),
    "Sum": _formula(whole(rules.total), SMOOTH, domains.everywhere),
    "Trace": _formula(whole(rules.trace), SMOOTH, domains.everywhere),
    "cumsum": _formula(whole(rules.cumsum), SMOOTH, domains.everywhere),
    "Prod": _formula(whole(rules.product), SMOOTH, domains.everywhere),
    "cumprod": _formula(whole(rules.cumprod), SMOOTH, domains.everywhere),
    "kron": _formula(whole(rules.kron), SMOOTH, domains.everywhere),
    "conv": _formula(whole(rules.convolution), SMOOTH, domains.everywhere),
    "convolve": _formula(whole(rules.convolution), SMOOTH, domains.everywhere),
    "imag": _formula(elementwise(rules.imaginary_part), SMOOTH, domains.everywhere),
    # Smooth functions of each entry.
    "exp": _formula(primitive("exp"), SMOOTH, domains.everywhere),
    "log": _formula(primitive("log"), SMOOTH, domains.positive),
    "log1p": _formula(primitive("log1p"), SMOOTH, domains.above(-1.0)),
    "entr": _formula(primitive("entr"), SMOOTH, domains.nonnegative),
    "logistic": _formula(primitive("logistic"), SMOOTH, domains.everywhere),
    "xexp": _formula(elementwise(rules.xexp), SMOOTH, domains.nonnegative),
    "huber": _formula(elementwise(rules.huber), SMOOTH, domains.everywhere),
    "Power": _formula(rules.power, SMOOTH, domains.of_power),
    "GeneralPower": _formula(elementwise(lambda x, p: x**p), SMOOTH, domains.of_power),
    "sin": _formula(primitive("sin"), SMOOTH, domains.everywhere),
    "cos": _formula(primitive("cos"), SMOOTH, domains.everywhere),
    "tan": _formula(primitive("tan"), SMOOTH, domains.magnitude_below(np.pi / 2)),
    "Arctan": _formula(primitive("arctan"), SMOOTH, domains.everywhere),
    "sinh": _formula(primitive("sinh"), SMOOTH, domains.everywhere),
    "tanh": _formula(primitive("tanh"), SMOOTH, domains.everywhere),
    "asinh": _formula(primitive("asinh"), SMOOTH, domains.everywhere),
    "atanh": _formula(primitive("atanh"), SMOOTH, domains.magnitude_below(1.0)),
    "normcdf": _formula(primitive("normcdf"), SMOOTH, domains.everywhere),
    # Smooth functions of several entries.
    "log_sum_exp": _formula(whole(rules.log_sum_exp), SMOOTH, domains.everywhere),
    "rel_entr": _formula(primitive("rel_entr"), HOMOGENEOUS, domains.of_relative_entropy),
    "kl_div": _formula(elementwise(rules.kl_div), HOMOGENEOUS, domains.of_relative_entropy),
    "quad_over_lin": _formula(whole(rules.quad_over_lin), HOMOGENEOUS, domains.positive_denominator),
    "GeoMean": _formula(whole(rules.geo_mean), HOMOGENEOUS, domains.as_cvxpy_states),
    # Atoms with kinks. There the chain rule gives a subgradient.
    "abs": _formula(primitive("abs"), KINKED_AT_ZERO, domains.everywhere),
    "Pnorm": _pnorm_record,
    "maximum": _maximum_record,
    "minimum": _formula(elementwise(rules.minimum), KINKED, domains.everywhere),
    "norm1": _formula(whole(rules.norm1), KINKED, domains.everywhere),
    "norm_inf": _formula(whole(rules.norm_inf), KINKED, domains.everywhere),
    "max": _formula(whole(rules.largest), KINKED, domains.everywhere),
    "min": _formula(whole(rules.smallest), KINKED, domains.everywhere),
    # Functions of a matrix that are infinite where it is singular.
    "log_det": _without_formula(domains.interior_of_cvxpy_domain),
    "tr_inv": _without_formula(domains.interior_of_cvxpy_domain),
    "MatrixFrac": _without_formula(domains.interior_of_cvxpy_domain),
    # This package's atoms that are not functions of each entry.
    "Function": _function_record,
    "Given": _formula(rules.given, SMOOTH, domains.everywhere),
    "EvaluatedAtSlack": _formula(rules.evaluated_at_slack, SMOOTH, domains.everywhere),
    "Frozen": _formula(primitive("frozen"), SMOOTH, domains.everywhere),
    "Gradient": _formula(rules.gradient, SMOOTH, domains.everywhere),
    "PseudoGradient": _formula(rules.pseudogradient, SMOOTH, domains.everywhere),
    "Slope": _formula(rules.pseudogradient_slice, SMOOTH, domains.everywhere),
}  # fmt: skip
