"""A well-centred point of C, or a Farkas certificate that there is none."""

from __future__ import annotations

import numpy as np

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.matrices import Array
from cvxvi.errors import Breakdown
from cvxvi.kkt import scaling
from cvxvi.kkt.programs import Answer, Program
from cvxvi.kkt.scaling import Scale
from cvxvi.model.instance import Instance


class Infeasible(Exception):
    def __init__(self, culprits: list[str]) -> None:
        more = f"; and {len(culprits) - 8} more" if len(culprits) > 8 else ""
        super().__init__(f"No point satisfies all of: {'; '.join(culprits[:8])}{more}.")


def centre(instance: Instance, seconds: float) -> Array:
    """A point u in the relative interior of C and of phi's domain.

    Raises:
        Infeasible: If there is none.
    """
    system, N = instance.system, instance.system.N
    anchor = system.anchor()[:N]
    hard = np.ones(len(system.h), dtype=bool)
    hard[instance.kinks] = False
    equal, slack = np.isinf(system.lower[N:]), system.h - system.G.matrix @ anchor
    if not system.cones and np.all(np.where(equal, slack == 0, slack > 0)[hard]):
        return anchor
    scale = scaling.from_constraints(system)
    sizes, units = scale.sizes[:N], scale.forces[N:]
    G, h = mx.scaled(mx.sparse(system.G.matrix), -1 / units, sizes), system.h / units
    for cones in system.cones:
        hard[cones.index - N] = False
    blocks = [np.flatnonzero(hard & equal), np.flatnonzero(hard & ~equal)]
    program = Program(N)
    program.zero(G[blocks[0]], h[blocks[0]])
    program.nonneg(G[blocks[1]], h[blocks[1]])
    for cones in system.cones:
        blocks.append(cones.index.ravel() - N)
        program.conic(G[blocks[-1]], h[blocks[-1]], cones.in_units(scale.sizes))
    program.box(system.lower[:N] / sizes, system.upper[:N] / sizes)
    answer = program.solve(seconds=seconds)
    if answer.infeasible and program.excluded_radius(answer) > 1e5:
        sparse = program.least_relaxation(seconds)
        answer = sparse if sparse.duals and program.excluded_radius(sparse) > 1e3 else answer
        raise Infeasible(_culprits(instance, answer, blocks, G, scale))
    if answer.infeasible or not np.isfinite(answer.x).all():
        raise Breakdown("no point of C was found, and no proof that there is none")
    return np.clip(answer.x * sizes, system.lower[:N], system.upper[:N])


def _culprits(
    instance: Instance, answer: Answer, blocks: list[Array], G: mx.Matrix, scale: Scale
) -> list[str]:
    system, z = instance.system, np.zeros(len(instance.system.h))
    for rows, duals, cones in zip(blocks, answer.duals, [None, None, *system.cones], strict=False):
        z[rows] = duals if cones is None else cones.in_units(scale.sizes).to_standard(False).T @ duals
    noise = 1e-6 * abs(z).max()
    push = -(G.T @ z)[: system.n]
    z[abs(z) < noise], push[abs(push) < noise] = 0.0, 0.0
    push[np.isinf(np.where(push > 0, system.lower[: system.n], system.upper[: system.n]))] = 0.0
    return instance.culprits(z * scale.sizes[system.N :], push * scale.forces[: system.n])
