import bimatrix
import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxvi


def assert_finds(problem, items, expected, **options):
    results = cvxvi.equilibria(problem, **options)
    assert all(result.status == "optimal" for result in results)
    found = [np.hstack([result[item] for item in items]) for result in results]
    assert_allclose(sorted(found, key=lambda row: row.round(4).tolist()), sorted(expected), atol=1e-6)
    return results


def sexes():
    x = cp.Variable(2, bounds=[0, 1])
    return cvxvi.Problem({x[0]: 1 - 3 * x[1], x[1]: 2 - 3 * x[0]}), x


def test_the_battle_of_the_sexes():
    problem, x = sexes()
    results = assert_finds(problem, [x], [[0, 0], [2 / 3, 1 / 3], [1, 1]])
    assert_allclose(x.value, results[0][x])


def test_a_solution_on_every_face():
    x = cp.Variable(4, nonneg=True)
    faces = [np.array(face) for face in np.ndindex(2, 2, 2, 2) if any(face)]
    expected = [(face / (2 * face.sum() - 1)).tolist() for face in faces]
    assert_finds(cvxvi.Problem(2 * cp.sum(x) - x - 1), [x], expected)


def test_kojima_and_shindos_two_solutions():
    x = cp.Variable(4, nonneg=True)
    a, b, c, d = x
    F = [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]
    assert_finds(cvxvi.Problem({x: F}), [x], [[1.5**0.5, 0, 0, 0.5], [1, 0, 3, 0]])


def test_three_prices_for_a_shared_row():
    x, y = cp.Variable(bounds=[0, 10]), cp.Variable(bounds=[0, 10])
    costs = {x: 33 * (x**2 + 8 / 3 * x * y - 34 * x), y: 8 * (y**2 + 5 / 4 * x * y - 97 / 4 * y)}
    limit = x + y <= 15
    assert_finds(cvxvi.nash(costs, [limit]), [x, y, limit], [[5, 9, 0], [9.5, 5.5, 11], [10, 5, 14]])


def test_an_economy_with_three_equilibria():
    """Mas-Colell, Whinston and Green's example 15.B.2: each consumer is quasilinear in a different good."""
    x, y, p = cp.Variable(2), cp.Variable(2), cp.Variable(2, nonneg=True)
    r = 2 ** (8 / 9) - 2 ** (1 / 9)
    wx, wy = np.array([2, r]), np.array([r, 2])
    consumers = {x: cp.Maximize(x[0] - x[1] ** -8 / 8), y: cp.Maximize(y[1] - y[0] ** -8 / 8)}
    budgets = [cvxvi.given(p) @ (x - wx) <= 0, cvxvi.given(p) @ (y - wy) <= 0]
    economy = cvxvi.nash(consumers | {p: p @ (wx + wy - x - y)}, [*budgets, x >= 0, y >= 0, p[0] == 1])
    assert_finds(economy, [p[1]], [[0.5], [1], [2]])


def test_a_stationary_point_that_is_no_equilibrium_is_left_out():
    x, y = cp.Variable(), cp.Variable()
    assert_finds(cvxvi.nash({x: (x**2 - 1) ** 2, y: (y - x) ** 2}), [x, y], [[-1, -1], [1, 1]])


def test_solutions_in_a_cone():
    x = cp.Variable(2)
    problem = cvxvi.Problem(cp.multiply([-1, 1], x), constraints=[cp.norm(x) <= 1])
    assert_finds(problem, [x], [[-1, 0], [0, 0], [1, 0]])


def test_results_that_differ_only_in_auxiliaries_are_one():
    x, spare = cp.Variable(), cp.Variable(bounds=[0, 1])
    assert_finds(cvxvi.Problem({x: x - 1}, constraints=[x + spare <= 5]), [x], [[1]])


def test_listed_starts_are_the_only_ones():
    problem, x = sexes()
    assert_finds(problem, [x], [[1, 1]], starts=[[1, 1], [0.99, 0.99]])


def test_with_no_solution_the_values_stay():
    x = cp.Variable(value=3.0)
    assert cvxvi.equilibria(cvxvi.Problem(x, constraints=[x >= 1, x <= 0])) == [] and x.value == 3


@pytest.mark.parametrize("options", [{"starts": -1}, {"starts": 2.5}, {"tol": -1}, {"method": "x"}])
def test_a_bad_option(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cvxvi.equilibria(sexes()[0], **options)


@pytest.mark.parametrize("seed", range(8))
def test_a_bimatrix_game(seed):
    count = bimatrix.run(seed)
    assert count.enumerated % 2 == 1 and count == (count.enumerated, count.enumerated, 0)


def test_the_bimatrix_count_sees_missed_false_and_repeated_results():
    exact = list(bimatrix.enumerate_supports(np.diag([2.0, 1]), np.diag([1.0, 2])))
    assert bimatrix.compare(exact, [exact[0], exact[0], np.full(4, 0.5)]) == (3, 1, 2)
