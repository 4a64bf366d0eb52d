"""An obstacle problem, beside five factorisations of its matrix: about what a tuned active-set code needs."""

from __future__ import annotations

import large
from scipy.sparse.linalg import splu

from speed.timing import Row, solved, timed

FACTORISATIONS = 5


def beside_superlu(m: int = 200) -> Row:
    def own() -> large.Model:
        model = large.obstacle(m)
        solved(model.problem())
        return model

    matrix = large.obstacle_data(m)[0].tocsc()
    ours, model = timed(own)
    theirs, _ = timed(lambda: splu(matrix))
    beside = f"{FACTORISATIONS} SuperLU factorisations of its matrix"
    return Row(f"obstacle({m})", beside, ours, FACTORISATIONS * theirs, f"error {model.check():.0e}")
