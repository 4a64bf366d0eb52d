"""One model under five different phi. Each costs one expression."""

import cvxpy as cp
import numpy as np

import cvxvi

x = cp.Variable(3, name="x")
phis = {
    "l1 norm": cp.norm1(x),
    "2-norm": cp.norm(x),
    "largest entry": cp.max(x),
    "Huber": cp.sum(cp.huber(x, 1)),
    "total variation": cp.tv(x),
}
answers = {}
for name, phi in phis.items():
    result = cvxvi.Problem({x: x - np.array([4, 0, -3])}, phi, [x <= 5]).solve()
    answers[name] = result[x]
    print(f"{name:17}{result.status:9}{result[x].round(6) + 0}")
