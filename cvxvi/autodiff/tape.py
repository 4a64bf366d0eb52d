"""Evaluates a graph value and, by the forward mode, its Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.chain import Chain, Factor, Link, matvec_jacobians
from cvxvi.autodiff.graph import Value
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.primitives import PRIMITIVES, evaluate
from cvxvi.autodiff.schedule import INPUT_BATCH, X_BATCH, AffineMap, Step, schedule
from cvxvi.tolerances import UNDERFLOW

PerBatch: TypeAlias = list[Array | None]  # a vector for each batch, where None stands for zeros


class Tape:
    """A function from x, of length `n`, to `size` numbers. It runs its `steps` and then applies `output`.

    Attributes:
        inputs: The first source index of each input that it reads.
        input_values: Their values, one after another.
        inputs_only_shift: Whether a change of the inputs adds a constant to the function.
    """

    def __init__(self, value: Value) -> None:
        self.n = value.graph.n
        self.size = len(value)
        input_nodes, self.steps, self.output = schedule(value)
        self.inputs = [node.start for node in input_nodes]
        self.input_values = np.zeros(sum(node.size for node in input_nodes))
        self.has_external_function = any(step.op == "call" for step in self.steps)
        self.is_affine = all(step.op == "identity" for step in self.steps)
        steps_read_inputs = any(INPUT_BATCH in arg.blocks for step in self.steps for arg in step.maps)
        self.inputs_only_shift = self.is_affine or not steps_read_inputs
        self._constant_jacobian: Jacobian | None = None

    def set_inputs(self, values: dict[int, Array]) -> None:
        """Take each input's value from a dictionary whose keys are first source indices."""
        if self.inputs:
            self.input_values = np.concatenate([values[start] for start in self.inputs])

    def forward(self, x: Array) -> Iterator[tuple[Step, list[Array], Array]]:
        """Run the steps at x. Yields each with its arguments and its value."""
        return self._run([x, self.input_values])

    def _run(self, values: list[Array]) -> Iterator[tuple[Step, list[Array], Array]]:
        """The forward loop. It appends the value of each batch to `values`."""
        for step in self.steps:
            args = [argument(values) for argument in step.maps]
            values.append(step(args))
            yield step, args, values[-1]

    def __call__(self, x: Array) -> Array:
        values = [x, self.input_values]
        for _ in self._run(values):
            pass
        return self.output(values)

    def external_values(self, x: Array) -> list[Array]:
        """The value of each external function that has no Jacobian."""
        return [value for step, _, value in self.forward(x) if step.needs_differences]

    def jacobian(self, x: Array, external: Sequence[Jacobian] = ()) -> Jacobian:
        """The Jacobian in x. An infinite derivative, such as that of a root at zero, is taken as zero.

        `external` has the Jacobians of `external_values`. Without it, those count as constants.
        """
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        jacobians: dict[int, Jacobian] = {}
        supplied = list(external)
        for step, args, value in self.forward(x):
            parts = self._chain_rule(step, args, value, jacobians)
            if step.needs_differences and supplied:
                parts.append(supplied.pop(0))
            if parts:
                jacobians[step.batch] = Jacobian.total(parts, (step.size, self.n))
        result = self._map_jacobian(self.output, jacobians) or Jacobian.total([], (self.size, self.n))
        result = result.in_best_format()
        if self.is_affine:
            self._constant_jacobian = result
        return result

    def _chain_rule(
        self, step: Step, args: list[Array], value: Array, jacobians: dict[int, Jacobian]
    ) -> list[Jacobian]:
        """The contribution of each argument to the Jacobian of a step."""
        if step.jacobian is not None:
            inner = self._map_jacobian(step.maps[0], jacobians)
            return [] if inner is None else [inner.premultiplied(step.jacobian(*args))]
        parts = []
        for index in step.partials:
            inner = self._map_jacobian(step.maps[index], jacobians)
            if inner is not None:
                parts.append(inner.scaled(finite_derivative(step, index, args, value)))
        return parts

    def _map_jacobian(self, affine: AffineMap, jacobians: dict[int, Jacobian]) -> Jacobian | None:
        """The Jacobian of an affine map, given those of the batches. None if it does not depend on x."""
        parts = [Jacobian(affine.blocks[X_BATCH])] if X_BATCH in affine.blocks else []
        for batch, block in affine.blocks.items():
            if batch in jacobians:
                parts.append(jacobians[batch].premultiplied(block))
        return Jacobian.total(parts, (len(affine.offset), self.n)) if parts else None

    def chain(self, x: Array) -> Chain:
        """The same Jacobian, not multiplied out. Only this form differentiates a "matvec" node."""
        links: list[Link] = []
        is_smooth = True
        for step, args, value in self.forward(x):
            if step.function is not None:
                is_smooth &= step.op == "matvec"
                _link_function(links, step, args)
                continue
            is_smooth &= PRIMITIVES[step.op].is_smooth(*args)
            for index in step.partials:
                derivative = _derivative(step, index, args, value)
                is_finite = np.isfinite(derivative)
                if not is_finite.all():
                    is_smooth = False
                    derivative = np.where(is_finite, derivative, 0.0)
                factors = step.maps[index].factors
                links += [Link(batch, step.batch, factor, derivative) for batch, factor in factors.items()]
        output_stage = INPUT_BATCH + len(self.steps) + 1
        output_links = [Link(batch, output_stage, factor) for batch, factor in self.output.factors.items()]
        return Chain(links + output_links if output_links else [], (self.size, self.n), is_smooth)

    def external_columns(self) -> Array:
        """The indices of the unknowns that an external function with no Jacobian may read."""
        read_batches = {step.batch for step in self.steps if step.needs_differences}
        is_read = np.zeros(self.n, dtype=bool)
        for step in reversed(self.steps):
            if step.batch not in read_batches:
                continue
            for argument in step.maps:
                read_batches.update(argument.blocks)
                if X_BATCH in argument.blocks:
                    is_read |= mx.column_counts(argument.blocks[X_BATCH]) > 0
        return np.flatnonzero(is_read)

    @cached_property
    def is_nonlinear(self) -> Array:
        """Mark the entries that are not affine in x and the inputs."""
        return self._entries_that_read(lambda step: step.op != "identity")

    @cached_property
    def is_external(self) -> Array:
        """Mark the entries that read an external function."""
        return self._entries_that_read(lambda step: step.function is not None)

    def _entries_that_read(self, is_wanted: Callable[[Step], bool]) -> Array:
        if not any(map(is_wanted, self.steps)):
            return np.zeros(self.size, dtype=bool)
        marks: PerBatch = [None, None]
        for step in self.steps:
            if is_wanted(step):
                marks.append(np.ones(step.size))
            else:
                marks.append(np.sum([absolute_product(argument, marks) for argument in step.maps], axis=0))
        return absolute_product(self.output, marks) > 0


def absolute_product(affine: AffineMap, vectors: PerBatch) -> Array:
    """The sum of |blocks[b]| @ vectors[b], for nonnegative vectors. Infinity counts as very large."""
    result = np.zeros(len(affine.offset))
    for batch, block in affine.absolute_blocks.items():
        vector = vectors[batch]
        if vector is not None:
            result += mx.matvec(block, np.minimum(vector, 1 / UNDERFLOW))
    return result


def finite_derivative(step: Step, index: int, args: list[Array], value: Array) -> Array:
    """A primitive's derivative in one argument, with zero where it is not finite."""
    derivative = _derivative(step, index, args, value)
    return np.where(np.isfinite(derivative), derivative, 0.0)


def _derivative(step: Step, index: int, args: list[Array], value: Array) -> Array:
    derivative = step.partials[index].rule(evaluate, value, *args)
    return derivative if np.shape(derivative) == (step.size,) else np.full(step.size, derivative)


def _link_function(links: list[Link], step: Step, args: list[Array]) -> None:
    """Append the links of a function whose Jacobians are whole matrices. Each argument gets its own stage."""
    if step.op == "matvec":
        jacobians = matvec_jacobians(*args)
    elif step.jacobian is not None:
        jacobians = [Factor(step.jacobian(*args))]
    else:
        return
    for argument, jacobian in zip(step.maps, jacobians, strict=False):
        argument_stage = -1 - len(links)
        links += [Link(batch, argument_stage, factor) for batch, factor in argument.factors.items()]
        links.append(Link(argument_stage, step.batch, jacobian))
