import contextlib
import multiprocessing
import pickle
import threading
import types
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import cvxvi
from cvxvi.batches import workers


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


def test_a_generator_may_reuse_its_array():
    x, p, buffer = cp.Variable(2), cp.Parameter(2), np.ones(2)

    def scenarios():
        for buffer[0] in (1, 2, 4):
            yield {p: buffer}

    np.testing.assert_allclose(
        [r[x][0] for r in cvxvi.sweep(cvxvi.Problem({x: x - p}), scenarios())], [1, 2, 4]
    )


def test_a_deep_model_pickles():
    x = e = cp.Variable()
    for _ in range(400):
        e = 0.5 * e + 0.5 * x
    assert pickle.loads(pickle.dumps(cvxvi.Problem({x: e - 1}))).solve().status == "optimal"


def test_an_unpickled_problem_keeps_its_ids_to_itself():
    foreign = cp.Variable(var_id=cp.Variable().id + 1000)
    pickle.loads(pickle.dumps(cvxvi.Problem(foreign - 1)))
    assert cp.Variable().id > foreign.id


def test_a_function_that_reads_a_swept_parameter_is_refused():
    x, p = cp.Variable(), cp.Parameter(name="p", value=1.0)
    data, scenarios = types.SimpleNamespace(prices=[p]), [{p: v} for v in (1, 2, 3)]
    for term in (
        cp.CallbackParam(lambda: 10 * p.value),
        cvxvi.function(lambda _: 10 * data.prices[0].value, x),
    ):
        problem = cvxvi.Problem({x: x - p - term})
        with ThreadPoolExecutor(2) as pool, pytest.raises(cvxvi.ModelError, match="holds the Parameter p"):
            cvxvi.sweep(problem, scenarios, pool)
        np.testing.assert_allclose([r[x] for r in cvxvi.sweep(problem, scenarios)], [11, 22, 33])
    advised = cvxvi.Problem({x: x - p - cvxvi.function(lambda v: 10 * v[1], [x, p], shape=())})
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_allclose([r[x] for r in cvxvi.sweep(advised, scenarios, pool)], [11, 22, 33])


def test_threads_after_solving_a_perspective():
    x, s, w = cp.Variable(2), cp.Variable(nonneg=True), cp.Parameter(value=1.0)
    problem = cvxvi.Problem({x: x - 3, s: s - w}, cp.perspective(cp.sum_squares(x), s))
    (serial,) = cvxvi.sweep(problem, [{w: 2}])
    with ThreadPoolExecutor(1) as pool:
        np.testing.assert_allclose(cvxvi.sweep(problem, [{w: 2}], pool)[0][x], serial[x], rtol=1e-6)


class Stalling:
    """An executor that runs the first task, ends the second with `error`, and leaves the rest waiting."""

    def __init__(self, error=None):
        self.futures, self.error, self.full = [], error, threading.Event()

    def submit(self, task):
        self.futures.append(future := Future())
        if len(self.futures) == 1:
            future.set_result(task())
        elif len(self.futures) == 2 and self.error:
            future.set_exception(self.error)
        elif len(self.futures) == 3:
            self.full.set()
        return future


def test_ctrl_c_keeps_the_finished_scenarios_and_cancels_the_rest():
    x, p, executor = cp.Variable(), cp.Parameter(), Stalling(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt) as caught:
        cvxvi.sweep(cvxvi.Problem(x - p), [{p: v} for v in (1, 2, 3)], executor)
    assert caught.value.results[0][x] == pytest.approx(1) and caught.value.results[1:] == [None, None]
    assert executor.futures[2].cancelled()


def test_a_sweep_ends_when_its_executor_cancels_the_work():
    x, p, executor, results = cp.Variable(), cp.Parameter(), Stalling(), []
    arguments = cvxvi.Problem(x - p), [{p: v} for v in (1, 2, 3)], executor
    thread = threading.Thread(target=lambda: results.extend(cvxvi.sweep(*arguments)), daemon=True)
    thread.start()
    assert executor.full.wait(30)
    for future in executor.futures:
        future.cancel()
    thread.join(30)
    assert [result.status for result in results] == ["optimal", "solver_error", "solver_error"]


class Inline:
    """An executor with one worker, which runs each task at once on a pickled copy, and counts them."""

    _max_workers = 1

    def __init__(self):
        self.count = 0

    def submit(self, task):
        self.count += 1
        future = Future()
        try:
            future.set_result(pickle.loads(pickle.dumps(task))())
        except Exception as error:
            future.set_exception(error)
        return future


@pytest.mark.parametrize("seconds, tasks", [(1e9, 2), (0.0, 8)])
def test_a_range_of_scenarios_follows_its_branch_in_one_task_or_many(seconds, tasks, monkeypatch):
    """x³ - x = p has one root at p = ∓2. From there the others are reached only by a warm start."""
    monkeypatch.setattr(workers, "SETTINGS", workers.WorkerSettings(chunk_seconds=seconds, setup_factor=0))
    x, p, executor = cp.Variable(), cp.Parameter(), Inline()
    values = (-2, -0.2, 0, 0.2, 2, 0.2, 0, -0.2)
    results = cvxvi.sweep(cvxvi.Problem(x**3 - x - p), [{p: value} for value in values], executor)
    assert executor.count == tasks and x.value is None
    np.testing.assert_allclose([results[2][x], results[6][x]], [-1, 1])
    assert all(result.status == "optimal" for result in results)


def test_a_scenario_that_cannot_be_shipped_spoils_no_other():
    x, p = cp.Variable(), cp.Parameter()
    scenarios = [{p: value} for value in (0, 1, lambda: 2, 3, 4, 5, 6, 7)]
    results = cvxvi.sweep(cvxvi.Problem(x - p), scenarios, Inline())
    assert results.pop(2).status == "solver_error"
    np.testing.assert_allclose([result[x] for result in results], [0, 1, 3, 4, 5, 6, 7])


def test_an_empty_sweep():
    problem = cvxvi.Problem(cp.Variable() - 1)
    assert cvxvi.sweep(problem, []) == cvxvi.sweep(problem, [], Inline()) == []
