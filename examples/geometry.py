"""A variational inequality in the plane, with the iterates of both algorithms. Draws geometry.png."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxvi

M = np.array([[1, 2], [-2, 1]])
q = np.array([8, 0])
x = cp.Variable(2, name="x")
problem = cvxvi.Problem({x: M @ x - q}, constraints=[x >= 0, cp.sum(x) <= 4])

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.fill([0, 4, 0], [0, 0, 4], facecolor="#e8eef6", edgecolor="#44546a")
axes.text(0.25, 3.0, "$C$", fontsize=16, color="#44546a")
grid = np.stack(np.meshgrid(np.linspace(-0.2, 6, 19), np.linspace(-0.2, 4.2, 14)), axis=-1)
field = q - grid @ M.T
axes.quiver(*grid.T, *(field / np.linalg.norm(field, axis=-1, keepdims=True)).T, color="0.75", width=0.003)

methods = {"Algorithm 2.4": cvxvi.Extragradient(step=0.15), "Algorithm 3.1": cvxvi.LineSearch(step=0.3)}
for name, method in methods.items():
    iterates = []
    problem.solve(method, accelerate=False, x0=[0.3, 0.3], callback=iterates.append)
    axes.plot(*np.transpose([iterate.x for iterate in iterates]), ".-", label=name)
print(f"The solution is {x.value.round(6)}.")

tip = x.value + (q - M @ x.value) / 2.5
axes.annotate("", tip, x.value, arrowprops={"arrowstyle": "-|>", "color": "crimson", "linewidth": 2})
axes.text(*(tip + 0.05), "$-F(x^*)$ is normal to $C$", color="crimson", backgroundcolor="white")
axes.plot(*x.value, "ko", label="solution $x^*$")
axes.plot(
    [], [], linestyle="", marker=r"$\rightarrow$", markersize=12, color="0.6", label="direction of $-F$"
)
axes.set(aspect="equal", xlim=(-0.3, 6), ylim=(-0.3, 4.3), xlabel="$x_1$", ylabel="$x_2$")
axes.legend(loc="upper right", framealpha=1)
figure.savefig("geometry.png")
