import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxvi


def fragile(v):
    if v[0] == 13:
        raise ArithmeticError("unlucky")
    return v


@contextlib.contextmanager
def dask_executor():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


EXECUTORS = {
    "in process": contextlib.nullcontext,
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    "dask": dask_executor,
}


@pytest.mark.filterwarnings("ignore:Port 8787", "ignore::ResourceWarning")
@pytest.mark.parametrize("name", EXECUTORS)
def test_results_come_in_order_and_a_failure_loses_no_other(name):
    x, target, cap = cp.Variable(2), cp.Parameter(value=5.0), cp.Parameter(nonneg=True, value=4.0)
    budget, floor = cp.norm1(x) <= cap, cp.Parameter(value=0.0)
    F = x - cvxvi.function(fragile, cp.hstack([target, target]))
    problem = cvxvi.Problem(F, constraints=[budget, x >= floor])
    scenarios = [{target: 1}, {cap: 2}, {target: 13}, {cap: -1}, {floor: 9}, {}]
    with EXECUTORS[name]() as executor:
        results = cvxvi.sweep(problem, scenarios, executor, x0={x: [1, 1]})
    assert [r.status for r in results] == ["optimal"] * 2 + ["solver_error"] * 2 + ["infeasible", "optimal"]
    np.testing.assert_allclose([results[i][x][0] for i in (0, 1, 5)], [1, 1, 2])
    np.testing.assert_allclose([results[i][budget] for i in (0, 1, 5)], [0, 4, 3], atol=1e-9)
    assert (
        "unlucky" in results[2].message and "nonnegative" in str(results[3].error) and results[3][x] is None
    )
    assert (target.value, cap.value, floor.value) == (5, 4, 0)


def test_a_game_sweeps_on_copies():
    x, y, tax = cp.Variable(), cp.Variable(), cp.Parameter(nonneg=True)
    game = cvxvi.nash({x: x * (x + y - 12) + tax * cp.abs(x), y: y * (x + y - 12)})
    with ThreadPoolExecutor(2) as executor:
        results = cvxvi.sweep(game, ({tax: value} for value in (0, 3)), executor)
    np.testing.assert_allclose([[r[x], r[y]] for r in results], [[4, 4], [2, 5]])


def test_warm_starts_and_progress(capsys):
    x, cap = cp.Variable(3, nonneg=True), cp.Parameter()
    problem = cvxvi.Problem(x - np.array([1, 2, 3]), constraints=[cp.sum(x) <= cap])
    results = cvxvi.sweep(problem, [{cap: 2 + step / 100} for step in range(4)], progress=True)
    assert max(result.newton_steps for result in results[1:]) <= 2 < results[0].newton_steps
    assert "4/4" in capsys.readouterr().err


def test_mistakes_that_would_fail_every_scenario_raise_at_once():
    p = cp.Parameter(name="p")
    problem = cvxvi.Problem(cp.Variable() - p)
    with pytest.raises(cvxvi.ModelError, match="stray"):
        cvxvi.sweep(problem, [{cp.Parameter(name="stray"): 1}])
    with pytest.raises(TypeError, match="tolerance"):
        cvxvi.sweep(problem, [{p: 1}], tolerance=1)
    with pytest.raises(ValueError, match="method"):
        cvxvi.sweep(problem, [{p: 1}], method="other")
