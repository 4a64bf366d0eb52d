"""How do the paper's two algorithms compare with three Euclidean methods? Each of those is a short generator.

It draws the residuals in methods.png.
"""

# ruff: noqa: ANN001, ANN201

import cvxpy as cp
import numpy as np

import cvxvi

n = 20
rng = np.random.default_rng(0)
B, S = rng.normal(size=(2, n, n)) / np.sqrt(n)
M = B @ B.T / 2 + S - S.T  # Its symmetric part is positive semidefinite, so F is monotone.
L = np.linalg.norm(M, 2)  # F's Lipschitz constant
x = cp.Variable(n, name="x")
problem = cvxvi.Problem({x: M @ x + rng.normal(size=n)}, cp.norm1(x - 0.5) / 4, [x >= 0, x <= 2])


def extragradient(vi, x):
    """Korpelevich's method, which is Algorithm 2.4 with the Euclidean distance."""
    c = 0.7 / L
    while True:
        y = vi.euclidean_prox(x, vi.F(x), c)
        x = vi.euclidean_prox(x, vi.F(y), c)
        yield x


def tseng(vi, x):
    """Tseng's forward-backward-forward method. Its second step is explicit, and may leave C."""
    c = 0.7 / L
    while True:
        Fx = vi.F(x)
        y = vi.euclidean_prox(x, Fx, c)
        yield y
        x = y - c * (vi.F(y) - Fx)


def golden_ratio(vi, x):
    """Malitsky's golden ratio algorithm, which steps from a running average of its iterates."""
    ratio = (1 + np.sqrt(5)) / 2
    c = ratio / (2 * L)
    average = x
    while True:
        average = ((ratio - 1) * x + average) / ratio
        x = vi.euclidean_prox(average, vi.F(x), c)
        yield x


methods = {
    "Algorithm 2.4": {"method": "extragradient"},
    "Algorithm 2.4, Anderson": {"method": "extragradient", "accelerate": "anderson"},
    "Algorithm 3.1": {"method": "linesearch"},
    "Euclidean extragradient": {"method": extragradient},
    "Tseng": {"method": tseng},
    "golden ratio": {"method": golden_ratio},
}
runs = cvxvi.compare(problem, methods, accelerate=False, tol=1e-6)
print(runs)
runs.plot().savefig("methods.png")
