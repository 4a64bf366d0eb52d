"""A tape that is kept up to date with its Parameters, at the least cost for each kind of change."""

from __future__ import annotations

from collections.abc import Callable, Sequence, Set
from typing import Any, NamedTuple

import cvxpy as cp

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.values import as_array, node_value
from cvxvi.autodiff.graph import Graph, Value
from cvxvi.autodiff.tape import Tape
from cvxvi.model.layout import Layout
from cvxvi.model.lowering import Checkpoint, Lowering, Step


class _PartialLowering(NamedTuple):
    """A lowering of the nodes that read none of `parameters`, and the steps that complete it."""

    parameters: set[int]
    lowering: Lowering
    checkpoint: Checkpoint
    remaining: list[Step]


class Compiled:
    """The tape of some expressions.

    A Parameter that stands only in added terms is an input of the tape, and a change evaluates those terms
    again. Any other is folded into coefficients. A change then lowers the nodes that read it again, and makes
    a new tape.

    `combine` makes the tape's output from the values of the expressions. `factored` is as in `Lowering`.
    """

    def __init__(
        self,
        layout: Layout,
        kinds: Kinds,
        expressions: Sequence[cp.Expression],
        combine: Callable[[Graph, list[Value]], Value],
        factored: bool,
    ) -> None:
        self._layout = layout
        self._kinds = kinds
        self._expressions = expressions
        self._combine = combine
        self._factored = factored
        self._tape: Tape | None = None
        self._folded: set[int] = set()
        self._partial: _PartialLowering | None = None
        self._inputs = _Inputs({})

    def tape(self, changed: Set[int]) -> Tape:
        """The tape, given the ids of the Parameters that changed since the last call."""
        if self._tape is None:
            lowering = Lowering(self._layout, self._kinds, factored=self._factored)
            lowering.run(lowering.plan(self._expressions))
            self._tape = self._finish(lowering)
        elif changed & self._folded:
            partial = self._partial_lowering(self._folded & changed)
            partial.lowering.restore(partial.checkpoint)
            partial.lowering.run(partial.remaining)
            self._tape = self._finish(partial.lowering)
        self._tape.set_inputs(self._inputs.values(changed))
        return self._tape

    def _partial_lowering(self, changed: set[int]) -> _PartialLowering:
        """The lowering of all that reads no folded Parameter that has ever changed."""
        if self._partial is not None:
            if changed <= self._partial.parameters:
                return self._partial
            changed = changed | self._partial.parameters
        lowering = Lowering(self._layout, self._kinds, factored=self._factored)
        steps = lowering.plan(self._expressions)
        affected = tree.above(self._expressions, lambda node: id(node) in changed)
        lowering.run([step for step in steps if id(step.node) not in affected])
        remaining = [step for step in steps if id(step.node) in affected]
        self._partial = _PartialLowering(changed, lowering, lowering.checkpoint(), remaining)
        return self._partial

    def _finish(self, lowering: Lowering) -> Tape:
        values = [lowering.operand(expression, added=True) for expression in self._expressions]
        tape = Tape(self._combine(lowering.graph, values))
        self._folded = lowering.folded
        self._inputs = _Inputs(lowering.inputs)
        return tape


class _Inputs:
    """The parametric terms behind a tape's inputs, by the first source of each."""

    def __init__(self, terms: dict[int, cp.Expression]) -> None:
        self._terms = terms
        self._nodes = tree.walk(terms.values())
        self._numbers: dict[int, Any] = {}
        self._affected: dict[frozenset[int], list[cp.Expression]] = {}

    def values(self, changed: Set[int]) -> dict[int, Any]:
        """The flat value of each term. Only the nodes that read a changed Parameter are evaluated again."""
        is_first = len(self._numbers) < len(self._nodes)
        for node in self._nodes if is_first else self._affected_by(frozenset(changed)):
            self._numbers[id(node)] = node_value(node, self._numbers)
        return {at: as_array(self._numbers[id(term)]).ravel(order="F") for at, term in self._terms.items()}

    def _affected_by(self, changed: frozenset[int]) -> list[cp.Expression]:
        """The nodes that read one of these Parameters. The list is kept, since a loop asks for it again."""
        if changed not in self._affected:
            ids = tree.above(self._terms.values(), lambda node: id(node) in changed)
            self._affected = {changed: [node for node in self._nodes if id(node) in ids]}
        return self._affected[changed]
