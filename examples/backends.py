"""One model, with Algorithm 2.4 alone, on each installed backend that has the exponential cone."""

import cvxpy as cp

import cvxvi

x = cp.Variable(2, name="x")
problem = cvxvi.Problem({x: [x[0] + x[1] - 3, x[1] - x[0] - 1]}, constraints=[x >= 0, cp.sum(x) <= 4])
answers = {}
for solver in ("CLARABEL", "SCS", "ECOS", "MOSEK"):
    if solver in cp.installed_solvers():
        result = problem.solve(solver=solver, accelerate=False, warm_start=False)
        answers[solver] = result[x]
        print(f"{solver:10}{result.status:9}{result[x].round(6)}  {result.solve_time:.2f} s")
