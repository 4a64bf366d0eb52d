"""Work that cannot fit in memory is refused before it starts, and never aborts the interpreter."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import cvxvi
from cvxvi import memory
from cvxvi.newton import attempt

UNDER_A_CAP = """
import resource
import cvxpy as cp, numpy as np, cvxvi
from cvxvi import memory

mapped, _ = memory._memory_in_use()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2 * 10**9,) * 2)

def refusal(work):
    try:
        work()
    except cvxvi.ModelError as error:
        return error

X = cp.Variable((200, 200), PSD=True)
cone = cvxvi.Problem(X - np.eye(200), constraints=[cp.trace(X) <= 10])
print(refusal(lambda: cone.solve(solver="CLARABEL")), X.value)

x, p = cp.Variable(30_000), cp.Parameter(30_000, value=np.ones(30_000))
shift = cvxvi.Problem(x - p)
shift.solve()
print(refusal(lambda: shift.jacobian(x, p)))
print(shift.jacobian(cp.sum(x), p).mean().round(6))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces a cap on the address space.")
def test_refusals_under_a_cap_give_the_size_and_advice():
    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    cone, jacobian, after_advice = done.stdout.splitlines()
    assert "order 200 needs about" in cone and "SCS" in cone and cone.endswith("None")
    assert "30000 by 30000 needs about 14.4 GB" in jacobian and "a slice or a total" in jacobian
    assert after_advice == "1.0"


def test_a_stage_that_does_not_fit_is_skipped_and_a_failure_mentions_it(monkeypatch):
    def too_large(*args, **kwargs):
        memory.require_memory(1e18, "This factorisation", "Make it smaller.")

    monkeypatch.setattr(attempt, "run", too_large)
    monkeypatch.setattr(attempt, "fallback_methods", too_large)
    x = cp.Variable(2, bounds=[0, 5])
    result = cvxvi.Problem(x - 3).solve()
    assert result.status == "optimal" and result.iterations > 0
    np.testing.assert_allclose(x.value, 3)
    jump = cvxvi.Problem({x: lambda v: np.where(v < 0.5, -1.0, 1.0)})
    with pytest.raises(cvxvi.SolverError, match="This factorisation needs about 1e\\+03 PB.*Make it smaller"):
        jump.solve(cvxvi.Extragradient(step=2.0), max_iters=300)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux has control groups.")
def test_a_containers_limit_counts(monkeypatch, tmp_path):
    (tmp_path / "memory").mkdir()
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        (tmp_path / name).write_text("3000000000\n")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    assert memory._container_limit() == 3e9 and not memory.fits_in_memory(3e9)
