"""The best toll on Braess's shortcut, where each unit of toll costs as much as one of time. Draws toll.png.

The best toll is the least that empties the shortcut, so the objective has a kink there.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxvi

flow = cp.Variable(3, nonneg=True, name="flow")
toll = cp.Parameter(name="toll", bounds=[0, 30])
times = np.array([[11, 0, 10], [0, 11, 10], [10, 10, 21]]) @ flow + np.array([50, 50, 10])
roads = cvxvi.Problem({flow: times + toll * np.array([0, 0, 1])}, constraints=[cp.sum(flow) == 6])

objective = flow @ times + toll
policy = cvxvi.bilevel(cp.Minimize(objective), [toll], roads)
policy.solve()
best, least = toll.value, policy.value

levels = np.linspace(0, 30, 61)
values = [result[objective] for result in cvxvi.sweep(roads, [{toll: level} for level in levels])]
print(f"A toll of {best:.3f} takes the objective from {values[0]:.1f} to {least:.1f}.")

figure, axes = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
axes.plot(levels, values, label="equilibrium at each toll")
axes.plot(best, least, "o", label="the leader's choice")
axes.set(xlabel="toll on the shortcut", ylabel="total time plus toll", title="The best toll lies at a kink")
axes.legend()
figure.savefig("toll.png")
