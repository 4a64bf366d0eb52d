"""The generated economies are calibrated and solvable, and their two statements agree."""

import economies
import numpy as np
import pytest
from calibrated.growth import Growth
from calibrated.trade import Trade


@pytest.mark.parametrize("seed", range(12))
def test_the_benchmark_solves_it_until_the_shock(seed):
    model = economies.economy(seed)
    assert model.residual(model.benchmark, shock=0) < 1e-12
    assert model.residual(model.benchmark) > 1e-3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kind", "size"), [(Trade, 60), (Growth, 12)])
def test_scipys_answer_solves_the_problem_that_cvxvi_gets(kind, size, seed):
    model = kind(np.random.default_rng(seed), size)
    answer = model.solve_apart()
    assert model.residual(answer) < 1e-8
    problem, x = model.problem()
    for name, variable in x.items():
        variable.value = answer[name]
    money = max(value.max() for value in model.sizes.values())
    for name, variable in x.items():
        F = problem.F[variable].value
        assert abs(F if name in model.accounts else np.minimum(F, variable.value)).max() < 1e-8 * money
        assert model.residual(answer | {name: answer[name] + 1e-3 * model.sizes[name]}) > 1e-5
