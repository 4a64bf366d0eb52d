"""Named backends: what they report, their options and cones, time limits and Ctrl-C."""

import signal
from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxvi
from cvxvi.errors import TooLarge
from cvxvi.proximal import prox
from cvxvi.proximal.backend import Backend

needs_ecos = pytest.mark.skipif(cp.ECOS not in cp.installed_solvers(), reason="ECOS is not installed")
BACKENDS = ["CLARABEL", "SCS", pytest.param("ECOS", marks=needs_ecos)]


def budget():
    x = cp.Variable(3, nonneg=True)
    return x, cvxvi.Problem(x - np.array([1, 3, 4]), cp.norm1(x) / 2, [cp.sum(x) <= 3])


@pytest.mark.parametrize("solver", BACKENDS)
def test_the_method_alone_on_each_backend(solver):
    x, problem = budget()
    assert problem.solve(solver=solver, accelerate=False).status == "optimal"
    assert_allclose(x.value, [0, 1, 2], atol=1e-6)


@pytest.mark.parametrize("solver", [None, *BACKENDS])
def test_a_misspelt_option(solver):
    x, problem = budget()
    with pytest.raises(ValueError, match="nonsense"):
        problem.solve(solver=solver, solver_opts={"warm_start": False, "nonsense": 1})
    assert x.value is None
    limit = "max_iters" if solver in ("SCS", "ECOS") else "max_iter"
    assert problem.solve(solver=solver, solver_opts={limit: 500}).status == "optimal"


@needs_ecos
@pytest.mark.parametrize(
    "solver, cone, phi, constraints",
    [
        ("ECOS", "semidefinite", lambda x: cp.lambda_max(cp.diag(x) + 1), lambda x: []),
        ("OSQP", "second-order", cp.norm2, lambda x: []),
        ("OSQP", "second-order", lambda x: cp.sum(x**3), lambda x: []),
        ("OSQP", "second-order", lambda x: 0, lambda x: [cp.sum_squares(x) <= 1]),
        ("HIGHS", "exponential", cp.log_sum_exp, lambda x: []),
    ],
)
def test_a_missing_cone_is_named(solver, cone, phi, constraints):
    x = cp.Variable(2)
    problem = cvxvi.Problem(x - 2, phi(x), constraints(x))
    with pytest.raises(cvxvi.SolverError, match=f"{solver} has no {cone} cone.*CLARABEL"):
        problem.solve(cvxvi.Extragradient(mu=0), solver=solver)
    assert problem.solve(solver="CLARABEL").status == "optimal"


@needs_ecos
def test_ecos_does_not_swallow_ctrl_c(monkeypatch):
    import ecos

    right = ecos.solve

    def interrupted(*args, **options):
        solution = right(*args, **options)
        solution["info"]["exitFlag"] = -4
        return solution

    monkeypatch.setattr(ecos, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        budget()[1].solve(solver="ECOS")


@pytest.mark.parametrize("solver, key", [("CLARABEL", "time_limit"), ("SCS", "time_limit_secs")])
def test_a_time_limit_reaches_the_backend(solver, key):
    backend = Backend.choose(solver, {key: 5.0})
    clock = SimpleNamespace(seconds_left=np.inf)
    for clock.seconds_left, limit in ((2, 2), (9, 5), (np.inf, 5)):
        assert {options[key] for options in backend.attempts(clock)} == {limit}
    attempts = backend.attempts(clock)
    next(attempts)
    clock.seconds_left = 0
    assert 0 < next(attempts)[key] < 0.01


def test_ctrl_c_stops_clarabel_within_one_iteration(monkeypatch):
    build, solutions = clarabel.DefaultSolver, []

    class Interrupted:
        """Sends Ctrl-C just before the termination callback of the first iteration."""

        def __init__(self, *data):
            self.solver = build(*data)

        def set_termination_callback(self, callback):
            self.solver.set_termination_callback(callback)

        def solve(self):
            monkeypatch.setattr("cvxvi.progress.refresh", lambda: signal.raise_signal(signal.SIGINT))
            solutions.append(self.solver.solve())
            return solutions[-1]

    monkeypatch.setattr(clarabel, "DefaultSolver", Interrupted)
    x = cp.Variable(3, nonneg=True)
    with pytest.raises(KeyboardInterrupt):
        cvxvi.Problem(x - 2).solve(solver="CLARABEL")
    assert len(solutions) == 1 and solutions[0].iterations <= 1


def test_the_statistics_count_what_the_backend_did(capsys, monkeypatch):
    solve, iterations = cp.Problem.solve, []

    def spy(self, **options):
        solve(self, **options)
        iterations.append(self.solver_stats.num_iters)

    monkeypatch.setattr(cp.Problem, "solve", spy)
    result = budget()[1].solve(solver="SCS", accelerate=False, tol=1e-3, verbose=True)
    backend = result.backend
    assert (backend.name, backend.calls, backend.failures) == ("SCS", result.subproblems, 0)
    assert backend.iterations == sum(iterations) and 0 < backend.solve_time < result.solve_time
    assert backend.refinement_steps >= backend.calls and result.newton_steps == 0
    assert str(backend) in capsys.readouterr().out and str(backend) in str(result)


def test_there_are_no_statistics_unless_a_backend_is_called():
    assert budget()[1].solve().backend is None
    assert cvxvi.Problem(cp.Variable(nonneg=True) - 1).solve(accelerate=False).backend is None


@pytest.mark.parametrize("solver, mu, limit", [("CLARABEL", 0.01, 0), ("OSQP", 0, 1)])
def test_a_backend_that_solves_nothing_is_noticed(solver, mu, limit):
    x, M = cp.Variable(3), np.array([[2, 1, 0], [-1, 2, 1], [0, -1, 2]])
    problem = cvxvi.Problem(M @ x - np.array([6, 4, 1]), cp.norm1(x), [x >= 0, cp.sum(x) <= 3])
    options = {"method": cvxvi.Extragradient(mu=mu), "solver": solver, "solver_opts": {"max_iter": limit}}
    with pytest.raises(cvxvi.SolverError, match=f"{solver} ended a subproblem as user_limit") as caught:
        problem.solve(accelerate=False, refine=False, **options)
    backend = caught.value.result.backend
    assert x.value is None and backend.failures == backend.calls > 0 and backend.refinement_steps == 0
    with pytest.warns(UserWarning, match=f"{solver} failed in .* refine=False"):
        result = problem.solve(accelerate=False, tol=1e-3, **options)
    assert result.status == "optimal" and result.backend.failures > 0
    assert solver == "OSQP" or result.backend.failures == result.backend.calls


@pytest.mark.parametrize("method", ["extragradient", "linesearch"])
@pytest.mark.parametrize("solver", [None, *BACKENDS])
def test_without_refinement_only_the_backend_solves_subproblems(solver, method, monkeypatch):
    monkeypatch.delattr(prox.Refinement, "refine")
    monkeypatch.delattr(prox.ClosedForm, "solve")
    x = cp.Variable(3, nonneg=True)
    problem = cvxvi.Problem(x - np.array([-1, 3, 4]), cp.norm1(x - 1))
    result = problem.solve(method, solver=solver, accelerate=False, refine=False, tol=1e-4)
    assert result.status == "optimal" and result.backend.calls >= result.subproblems > 0
    assert_allclose(x.value, [0, 2, 3], atol=2e-3)


@pytest.mark.parametrize("solver", ["OSQP", "HIGHS"])
def test_the_entropy_term_is_named_when_a_solver_lacks_its_cone(solver):
    with pytest.raises(cvxvi.SolverError, match=f"{solver} has no exponential cone.*mu=0"):
        budget()[1].solve(solver=solver)


def test_a_solver_for_linear_programs_is_refused():
    with pytest.raises(cvxvi.SolverError, match="SCIPY takes no quadratic objective.*OSQP"):
        budget()[1].solve(cvxvi.Extragradient(mu=0), solver="SCIPY")


QUADRATIC = {
    "huber": lambda x: cp.sum(cp.huber(x - 1, 0.3)),
    "largest": lambda x: cp.sum_largest(x, 2),
    "quad_form": lambda x: cp.quad_form(x, np.ones((3, 3)) + np.eye(3)),
    "squared hinge": lambda x: cp.sum_squares(cp.pos(x - 1)),
    "squared norm1": lambda x: cp.square(cp.norm1(x - 1)),
    "squared maximum": lambda x: 0.3 * cp.sum_squares(cp.maximum(x, 0.5)),
    "huber of a hinge": lambda x: cp.sum(cp.huber(cp.pos(x - 0.5), 0.4)),
}
POWERS = {
    "power": lambda x: cp.sum(cp.power(x, 1.5)),
    "sixth power": lambda x: cp.sum(cp.power(x - 2, 6, approx=False)) / 10,
    "negative power": lambda x: cp.sum(cp.power(x, -0.7)),
    "power of a norm": lambda x: cp.power(cp.norm1(x - 1), 1.3),
    "power of a maximum": lambda x: cp.sum(cp.power(cp.maximum(x, 0.5), 2.5)),
}


@pytest.mark.parametrize(
    "solver, name",
    [
        *(("OSQP", name) for name in QUADRATIC),
        ("HIGHS", "squared norm1"),
        *(pytest.param("ECOS", name, marks=needs_ecos) for name in POWERS),
    ],
)
@pytest.mark.filterwarnings("ignore:.*approximat")
def test_a_backend_alone_takes_each_phi_that_it_takes_in_cvxpy(solver, name):
    x, target = cp.Variable(3), np.array([1, 3, 4])
    phi, constraints = {**QUADRATIC, **POWERS}[name](x), [x >= 0, cp.sum(x) <= 4]
    cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2 + phi), constraints).solve(cp.CLARABEL)
    expected = x.value
    method = cvxvi.Extragradient(0.5, mu=0)
    options = {"solver": solver, "accelerate": "anderson", "refine": False, "warm_start": False, "tol": 1e-4}
    assert cvxvi.Problem(x - target, phi, constraints).solve(method, **options).status == "optimal"
    assert_allclose(x.value, expected, atol=2e-3)


@needs_ecos
def test_the_refinement_corrects_a_rounded_exponent():
    x = cp.Variable(2)
    problem = cvxvi.Problem(x - 1 - np.pi, cp.sum(cp.power(x, np.pi, approx=False)), [x >= 0])
    assert problem.solve(solver="ECOS", accelerate="anderson", x0=[0.5, 2]).status == "optimal"
    assert_allclose(x.value, 1, atol=1e-7)


@pytest.mark.parametrize("method", [cvxvi.Extragradient(mu=0), cvxvi.LineSearch(mu=0)])
@pytest.mark.parametrize("solver", [None, "OSQP", "HIGHS"])
def test_both_algorithms_without_the_entropy_term(solver, method):
    x, problem = budget()
    assert problem.solve(method, solver=solver, accelerate="anderson").status == "optimal"
    assert_allclose(x.value, [0, 1, 2], atol=1e-6)
    assert cp.rel_entr not in problem.subproblem.atoms()


def test_scs_stands_in_when_clarabel_would_run_out_of_memory(monkeypatch):
    def refuse(cones):
        raise TooLarge('Pass solver="SCS".')

    monkeypatch.setattr(prox, "require_memory_for_clarabel", refuse)
    assert budget()[1].solve(accelerate=False, tol=1e-2).backend.name == "SCS"
    with pytest.raises(TooLarge):
        budget()[1].solve(solver="CLARABEL")


def test_the_subproblem_reads_as_the_paper_does():
    _, problem = budget()
    problem.solve(solver="CLARABEL")
    subproblem = problem.subproblem
    assert {"c*F(x)", "l(x)", "mu*l(x)", "b"} <= {parameter.name() for parameter in subproblem.parameters()}
    text = str(subproblem)
    assert "rel_entr(l(y), l(x)) <= entropy" in text and "param" not in text and "var" not in text


@pytest.mark.parametrize("solver", ["OSQP", "HIGHS"])
def test_a_misspelt_option_of_a_solver_for_quadratic_programs(solver):
    with pytest.raises(ValueError, match="nonsense"):
        budget()[1].solve(cvxvi.Extragradient(mu=0), solver=solver, solver_opts={"nonsense": 1})


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_a_block_that_is_solved_long_before_the_rest(solver):
    """x[1] and its multiplier are soon zero, and their scale falls far below the error of the backend."""
    x = cp.Variable(2)
    problem = cvxvi.Problem(x - np.array([3, 1]), cp.norm1(x), [x >= 0])
    assert problem.solve("linesearch", solver=solver, accelerate=False).status == "optimal"
    assert_allclose(x.value, [2, 0], atol=1e-6)
