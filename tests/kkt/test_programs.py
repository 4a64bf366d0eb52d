"""Clarabel can be interrupted, and is never handed a cone that cannot fit in memory."""

import signal
import subprocess
import sys

import clarabel
import numpy as np
import pytest
import scipy.sparse as sp

from cvxvi import progress
from cvxvi.kkt.programs import solve_interruptibly


def linear_program():
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    A = sp.csc_array(-np.eye(3))
    cones = [clarabel.NonnegativeConeT(3)]
    return clarabel.DefaultSolver(sp.csc_array((3, 3)), np.ones(3), A, -np.arange(3.0), cones, settings)


def test_an_undisturbed_solve_ends_as_usual():
    np.testing.assert_allclose(solve_interruptibly(linear_program()).x, [0, 1, 2], atol=1e-7)


def test_ctrl_c_stops_clarabel_within_an_iteration(monkeypatch, capfd):
    calls = []

    def interrupt_second_call():
        calls.append(None)
        if len(calls) == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(progress, "refresh", interrupt_second_call)
    solver = linear_program()
    with pytest.raises(KeyboardInterrupt):
        solve_interruptibly(solver)
    assert solver.get_info().iterations <= 2 < linear_program().solve().iterations
    assert capfd.readouterr().err == ""


UNDER_A_CAP = """
import resource
import cvxpy as cp, numpy as np, cvxvi
from cvxvi.kkt.cones import Semidefinite
from cvxvi.kkt.programs import Program

mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**9, resource.RLIM_INFINITY))
order = 120
size = order * (order + 1) // 2
program = Program(size)
program.conic(program.identity_rows(np.arange(size)), np.zeros(size), Semidefinite(np.arange(size)[None]))
try:
    program.solve()
except MemoryError as error:
    print(error)
X = cp.Variable((order, order), PSD=True)
problem = cvxvi.Problem({X: X - np.diag(np.arange(order) - 60.0)})
print(problem.solve().status, round(X.value[-1, -1], 6))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_cone_that_clarabel_cannot_hold_is_refused_and_the_default_solves_it():
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    refusal, answer = done.stdout.splitlines()
    assert "semidefinite cone of order 120 needs about 2.95 GB" in refusal and 'solver="SCS"' in refusal
    assert answer == "optimal 59.0"
