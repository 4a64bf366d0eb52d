"""The benchmarks' checks accept right answers and reject wrong ones, and their rows run."""

import large
import numpy as np
import pytest
import quadratic
import scipy.sparse as sp
from scipy.io import savemat
from speed import again, games, route, size


@pytest.mark.parametrize("name", [*size.SIZES, "tridiagonal"])
def test_a_large_models_check(name):
    model = getattr(large, name)({"obstacle3": 5, "groups": 100}.get(name, 10))
    problem = model.problem()
    assert problem.solve().status == "optimal" and model.check() < 1e-5
    variable = problem.variables()[0]
    variable.value = variable.value + 1
    assert model.check() > 1e-4


def test_the_loop_by_hand_has_cvxvis_iterates(monkeypatch):
    monkeypatch.setattr(route, "timed", lambda work: (1.0, work()))
    assert float(route.by_hand(7).check.split()[-1]) < 1e-4


def test_a_fresh_process_solves_the_model():
    assert size.in_fresh_process("tridiagonal", 10).error < 1e-8


@pytest.fixture
def path(tmp_path):
    """The least of |x|²/2 - 3a - b + 1 over (a, b) with a - b <= 1 and b >= 0 is -3.75, at (2.5, 1.5)."""
    A, bounds = sp.csc_array([[1.0, -1], [1, 0], [0, 1]]), {"l": [-1e20, -1e20, 0], "u": [1, 1e20, 1e20]}
    savemat(
        tmp_path / "SMALL.mat", {"P": sp.eye_array(2, format="csc"), "q": [-3, -1], "r": 1, "A": A, **bounds}
    )
    return tmp_path / "SMALL.mat"


@pytest.mark.parametrize("variant", quadratic.VARIANTS)
def test_each_variant_of_a_quadratic_program(path, variant):
    assert quadratic.run(variant, [path], {"SMALL": -3.75}, 10).startswith(f"| {variant} | 1 | 0 | 0 | 0 |")


def test_wrong_answers_to_a_quadratic_program_are_false(path):
    def grade(status="optimal", x=(2.5, 1.5), duals=(0, 0.5), objective=-3.75):
        reference, duals = quadratic.Reference("optimal", objective), [np.array(duals), np.zeros(0)]
        return quadratic.grade(quadratic.load(path), reference, status, np.array(x), duals)[0]

    assert grade() == "right"
    wrong = [
        grade("unbounded"),
        grade(x=(3, 1), duals=(0, 0)),
        grade(duals=(0, 0.501)),
        grade(objective=-3.751),
    ]
    assert wrong == ["false"] * 4


def test_highs_decides_whether_a_solution_exists(path):
    statuses = [
        quadratic.existence(quadratic.load(path, variant), 10).status for variant in ("skew", "linear")
    ]
    assert statuses == ["optimal", "unbounded"]


def test_each_game_agrees_with_its_conditions_by_hand(monkeypatch):
    monkeypatch.setattr(games, "timed", lambda work: (1.0, work()))
    assert max(float(row.check.split()[-1]) for row in (games.exchange(5, 4), games.control(30))) < 1e-7


@pytest.mark.parametrize("change", ["shift", "coefficient", "nonlinear"])
def test_each_re_solve_has_a_small_residual(change, monkeypatch):
    monkeypatch.setattr(again, "timed", lambda work: (1.0, work()))
    monkeypatch.setattr(again, "SOLVES", 5)
    assert float(again.beside_dpp(change, 0.1).check.split()[-1]) < 1e-9
