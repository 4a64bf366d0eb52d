"""Two players steer one state toward different targets, and pay for their effort. Draws control.png."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxvi

steps, dt = 100, 0.05
u, w = cp.Variable(steps, bounds=[-2, 2], name="u"), cp.Variable(steps, bounds=[-2, 2], name="w")
state = cp.Variable(steps + 1, name="state")  # nobody owns it, and each player sees its own effect on it
dynamics = [state[0] == 3, state[1:] == state[:-1] + dt * (u + w - state[:-1])]
game = cvxvi.nash(
    {
        u: cp.sum_squares(state - 1) + 0.5 * cp.sum_squares(u),
        w: cp.sum_squares(state + 1) + cp.sum_squares(w),
    },
    dynamics,
)
game.solve()
print(f"halfway, the state is {state.value[steps // 2]:.3f}, between the targets 1 and -1")

time = dt * np.arange(steps + 1)
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(5.5, 4), layout="constrained")
top.plot(time, state.value)
top.set(ylabel="state", title="Two players steer one state")
bottom.plot(time[:-1], np.column_stack([u.value, w.value]), label=["aiming at 1", "aiming at -1"])
bottom.set(xlabel="time", ylabel="effort")
bottom.legend()
figure.savefig("control.png")
