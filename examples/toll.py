"""The best toll on Braess's shortcut, where each unit of toll costs as much as one of time. Draws toll.png.

The best toll is the least that empties the shortcut, so the objective has a kink there. Its slope jumps from
negative to positive, and bisection on the slope's sign finds that place where a smooth method would struggle.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import bisect

import cvxvi

flow, toll = cp.Variable(3, nonneg=True, name="flow"), cp.Parameter(name="toll")
times = np.array([[11, 0, 10], [0, 11, 10], [10, 10, 21]]) @ flow + np.array([50, 50, 10])
problem = cvxvi.Problem({flow: times + toll * np.array([0, 0, 1])}, constraints=[cp.sum(flow) == 6])
objective = flow @ times + toll


def value_and_slope(level: float) -> tuple[float, float]:
    toll.value = level
    problem.solve()
    return objective.value, problem.jacobian(objective, toll)


best = bisect(lambda level: value_and_slope(level)[1], 0, 30, xtol=1e-5)
levels = np.linspace(0, 30, 41)
values, slopes = np.transpose([value_and_slope(level) for level in levels])
least = value_and_slope(best)[0]
print(f"a toll of {best:.3f} takes the objective from {values[0]:.1f} to {least:.1f}")

figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(levels, values, "-", best, least, "o")
top.set(ylabel="total time plus toll", title="The best toll lies at a kink")
bottom.plot(levels, slopes, ".")
bottom.set(xlabel="toll on the shortcut", ylabel="exact slope")
figure.savefig("toll.png")
