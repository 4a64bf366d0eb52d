"""Which backend suits the paper's subproblem? Algorithm 2.4 runs on each one that is installed.

Without refinement a backend works alone, so the table shows its own accuracy and speed. OSQP and HiGHS have
no exponential cone, so they run with mu=0.
"""

import cvxpy as cp

import cvxvi

x = cp.Variable(2, name="x")
problem = cvxvi.Problem({x: [x[0] + x[1] - 3, x[1] - x[0] - 1]}, constraints=[x >= 0, cp.sum(x) <= 4])

backends = {}
for solver, mu in {"CLARABEL": 0.01, "SCS": 0.01, "ECOS": 0.01, "MOSEK": 0.01, "OSQP": 0, "HIGHS": 0}.items():
    if solver in cp.installed_solvers():
        backends[solver] = {"solver": solver, "method": cvxvi.Extragradient(mu=mu)}

runs = cvxvi.compare(problem, backends, accelerate=False)
answers = {solver: result[x] for solver, result in runs.items()}
print(f"With refinement, the iterates depend on mu but not on the backend:\n{runs}\n")

alone = cvxvi.compare(problem, backends, accelerate=False, refine=False, tol=1e-4)
print(f"Each backend alone, to four digits:\n{alone}")
