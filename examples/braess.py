"""Braess's paradox (1968): a toll on a shortcut makes every driver's trip faster. Draws braess.png."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxvi

M, free = np.array([[11, 0, 10], [0, 11, 10], [10, 10, 21]]), np.array([50, 50, 10])
x, toll = cp.Variable(3, nonneg=True, name="x"), cp.Parameter(name="toll")  # two long paths and the shortcut
problem = cvxvi.Problem({x: M @ x + free + toll * np.array([0, 0, 1])}, constraints=[cp.sum(x) == 6])

tolls = np.linspace(0, 20, 21)
flows = np.array([result[x] for result in cvxvi.sweep(problem, [{toll: value} for value in tolls])])
times = np.sum(flows * (flows @ M + free), axis=1) / 6
print(f"mean travel time: {times[0]:.1f} with a free shortcut, {times[-1]:.1f} once nobody takes it")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(5.5, 4), layout="constrained")
top.plot(tolls, times)
top.set(ylabel="mean travel time", title="Pricing drivers off the shortcut speeds everyone up")
bottom.plot(tolls, flows[:, [0, 2]], label=["each long path", "shortcut"])
bottom.set(xlabel="toll on the shortcut", ylabel="flow")
bottom.legend()
figure.savefig("braess.png")
