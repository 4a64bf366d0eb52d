"""Changes that leave a problem's meaning alone leave its status and its unique answer alone.

Each model's status and answer are known by construction, so every variant is held to those.
"""

import itertools

import cvxpy as cp
import numpy as np
import planted
import pytest
from families.case import Bystander, Case, entrywise, pose

# A vanishing ray has two right statuses, and may take any time to reach the lesser.
MODELS = [
    (family, seed)
    for family in planted.KINDS
    for seed in range(8)
    if len(planted.case(family, seed).right) == 1
]
every_model = pytest.mark.parametrize(("family", "seed"), MODELS)
PADDING = 1000  # unknowns: far too many for dense linear algebra to be chosen


def assert_right(case, **changes):
    posed = pose(case, **changes)
    trial = planted.Trial(posed.problem, case.right, posed.error, case.kind)
    grade, what = planted.grade(trial, time_limit=20)
    assert grade == "right", f"{case.kind}, {changes}: {what}"


def draws(family, seed):
    return np.random.default_rng([seed, *family.encode()])


@every_model
def test_the_model_as_it_is(family, seed):
    assert_right(planted.case(family, seed))


@every_model
def test_an_unrelated_block_of_any_size(family, seed):
    case, rng = planted.case(family, seed), draws(family, seed)
    for size in (1e-12, 10 ** rng.uniform(-9, 9), 1e12):
        map_scale = rng.choice([1, size, 1 / size])
        assert_right(case, bystanders=[Bystander(size, map_scale, rng.choice([1, 3]), bool(rng.integers(2)))])


@every_model
def test_a_change_of_units(family, seed):
    case, rng = planted.case(family, seed), draws(family, seed)
    assert_right(case, units=10 ** rng.uniform(-6, 6), map_scale=10 ** rng.uniform(-9, 9))
    assert_right(case, units=10 ** rng.uniform(-3, 3, case.n))


@every_model
def test_padding_from_the_dense_route_to_the_sparse(family, seed):
    assert_right(planted.case(family, seed), bystanders=[Bystander(1, 1, PADDING, bounded=seed % 2 == 0)])


def sparse_model(operator, seed, noise):
    """Zeros in the matrices, in F's constant and on the right-hand sides, each moved by about `noise`."""
    rng, n = np.random.default_rng(seed), 8

    def sparse(*shape):
        return rng.integers(-2, 3, shape) * (rng.random(shape) < 0.35) * 1.0

    def noisy(data):
        return np.where(data == 0, noise * rng.normal(size=data.shape), data)

    solution = np.r_[1.0, 1, 2, 2, 3, 0, 0, 0]
    B, S, A, E = sparse(n, 3), sparse(n, n), sparse(4, n), sparse(2, n)
    A[:, 0] -= A @ solution  # rows through the origin, and through the solution
    E[:, 1] -= E @ solution
    A, E = A[A.any(axis=1)], np.vstack([E[E.any(axis=1)], [1, 1, 0, 0, 0, 0, 0, 0]])
    M, cubic = B @ B.T + np.eye(n) + S - S.T, 0.0 if operator == "affine" else 0.125
    on_rows, on_bounds = rng.integers(0, 3, len(A)), rng.integers(0, 3, n) * (solution == 0)
    q = on_bounds - A.T @ on_rows - M @ solution - cubic * solution**3
    M, q, A, b, E, e = map(noisy, (M, q, A, A @ solution, E, E @ solution))

    def F(x):
        monotone = M @ x + q + cubic * x**3 if cubic else M @ x + q
        return monotone / (1 + x[4] + x[5]) if operator == "nonmonotone" else monotone  # the same solution

    def constraints(x):
        return [A @ x <= b, E @ x == e]

    return Case(operator, n, F, constraints, nonneg=True, solution=solution, error=entrywise(solution))


@pytest.mark.parametrize("operator", ["affine", "cubic", "nonmonotone"])
@pytest.mark.parametrize("seed", range(8))
def test_zeros_that_become_rounding_noise(operator, seed):
    for noise in (0, 1e-16, 1e-25):
        assert_right(sparse_model(operator, seed, noise))


@pytest.mark.parametrize("noise", [0, 0.1 + 0.2 - 0.3, 0.3 - 0.2 - 0.1])
@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_rounding_noise_where_there_is_no_solution(status, noise):
    def constraints(x):
        balance = [x[0] - x[1] + noise * x[2] == noise, x[2] <= 1]
        return balance + ([cp.sum(x) <= 1, x[0] >= 1] if status == "infeasible" else [])

    case = Case(status, 3, lambda x: np.array([-1, noise, 1]), constraints, nonneg=True, right=(status,))
    assert_right(case)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("family", "seed"), list(itertools.product(planted.FAMILIES, range(3))))
def test_watching_changes_no_bit(family, seed):
    def outcome(**options):
        problem = planted.trial(family, seed).problem
        result = problem.solve(max_iters=30, **options)  # a time limit would make the runs differ
        values = [v.value for v in problem.variables()] + [c.dual_value for c in problem.constraints]
        bits = [None if value is None else np.asarray(value).tobytes() for value in values]
        return result.status, result.iterations, result.newton_steps, bits

    unwatched = outcome()
    assert outcome(verbose=True) == unwatched
    assert outcome(callback=lambda iterate: None) == unwatched
