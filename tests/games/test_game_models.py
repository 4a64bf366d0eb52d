"""At the answer to each model in economists.py, no best reply that CVXPY finds gains anything."""

import cvxpy as cp
import numpy as np
import pytest
from economists import MODELS

ROOM = 1e-8  # within which a fixed choice may move, since it meets its constraints only to rounding


def gains(replies):
    for present, choice, objective, constraints in replies():
        best = cp.Problem(objective, constraints).solve(cp.CLARABEL)
        now = cp.Problem(objective, [*constraints, cp.abs(choice - present.value) <= ROOM]).solve(cp.CLARABEL)
        yield abs(best - now) / (1 + abs(best))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_no_best_reply_gains(model, seed):
    game, replies = model(np.random.default_rng(seed))
    assert game.solve(max_iters=100).status == "optimal"
    assert max(gains(replies)) < 1e-6
    assert max(game.deviation_gains().values()) < 1e-7
