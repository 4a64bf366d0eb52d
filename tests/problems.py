"""Problems with known answers. Each function builds a fresh `Case`; `units` multiplies F and phi."""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import cvxvi


@dataclass
class Case:
    F: dict
    answer: object
    constraints: list = field(default_factory=list)
    phi: object = 0
    duals: dict = field(default_factory=dict)  # by position in `constraints`
    read: object = None  # what to compare with the answer; by default all of F's keys

    def problem(self, units=1.0):
        F = {x: units * (cp.hstack(f) if isinstance(f, list) else f) for x, f in self.F.items()}
        return cvxvi.Problem(self.F if units == 1 else F, units * self.phi, self.constraints)

    def error(self):
        found = self.read.value if self.read is not None else np.hstack([np.ravel(x.value) for x in self.F])
        answer = np.ravel(self.answer)
        return abs(found - answer).max() / (abs(answer).max() or 1.0)


def section4_data(n, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.uniform(-1, 3, (n, n))
    return A.T @ A, rng.uniform(0, 1, n), 3 * n * rng.uniform(-1, 1, n)


def section4(n=7, seed=0):
    M, d, q = section4_data(n, seed)
    # The answer comes from Gauss-Seidel sweeps, which share nothing with the package.
    answer = np.ones(n)
    for _ in range(3000 if n <= 20 else 0):
        for i in range(n):
            answer[i] = max(
                answer[i] - (M[i] @ answer + d[i] * np.arctan(answer[i]) + q[i]) / (M[i, i] + 1), 0
            )
    x = cp.Variable(n, name="x")
    return Case({x: M @ x + q + cp.multiply(d, cvxvi.arctan(x))}, answer, [x >= 0])


def _cournot_map(x, c, gamma):
    beta, total = [1.2, 1.1, 1, 0.9, 0.8], cp.sum(x)
    price = (5000 / total) ** (1 / gamma)
    return [c[i] + (x[i] / 5) ** (1 / beta[i]) - price * (1 - x[i] / (gamma * total)) for i in range(5)]


COURNOT = [36.9325108157, 41.8181416604, 43.7065785223, 42.6592397433, 39.1789525166]
COST_OF_CHANGE = [49.4107825748, 51.14, 54.2355291833, 48.0537693311, 43.0951410305]
RIVER = [21.1447960154, 16.0278534470, 2.7259627009]


def cournot():
    x = cp.Variable(5, name="x")
    return Case({x: _cournot_map(x, [10, 8, 6, 4, 2], 1.1)}, COURNOT, [x >= 0])


def cost_of_change():
    x = cp.Variable(5, name="x")
    phi = np.array([0.5, 1, 2]) @ cp.abs(x[:3] - np.array([47.81, 51.14, 51.32]))
    return Case({x: _cournot_map(x, [9, 7, 3, 4, 2], 1.0)}, COST_OF_CHANGE, [x >= 0], phi)


def river():
    x = cp.Variable(3, name="x")
    a, b = np.array([0.10, 0.12, 0.15]), np.array([0.01, 0.05, 0.01])
    limits = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]]) @ x <= 100
    F = a + 2 * cp.multiply(b, x) - 3 + 0.01 * (cp.sum(x) + x)
    return Case({x: F}, RIVER, [limits, x >= 0], duals={0: [0.57436, 0]})


def braess():
    x = cp.Variable(3, name="x")
    F = np.array([[11, 0, 10], [0, 11, 10], [10, 10, 21]]) @ x + np.array([50, 50, 10])
    return Case({x: F}, [2, 2, 2], [cp.sum(x) == 6, x >= 0], duals={0: -92})


def matrix_game():
    u, v, P = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True), np.array([[1, 2], [3, 1]])
    return Case({u: P @ v, v: -P.T @ u}, [2 / 3, 1 / 3, 1 / 3, 2 / 3], [cp.sum(u) == 1, cp.sum(v) == 1])


def transport():
    x, w, p = cp.Variable((2, 3), nonneg=True), cp.Variable(2, nonneg=True), cp.Variable(3, nonneg=True)
    cost = 0.09 * np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])
    F = {
        x: w[:, None] + cost - p[None, :],
        w: np.array([350, 600]) - cp.sum(x, axis=1),
        p: cp.sum(x, axis=0) - np.array([325, 300, 275]),
    }
    read = cp.hstack([1000 * p, 1000 * w, x[:, 1], x[:, 2], cp.sum(x[:, 0]), cp.pos(x[0, 0] - 50)])
    return Case(F, [225, 153, 126, 0, 0, 300, 0, 0, 275, 325, 0], read=read)


def murty():
    x = cp.Variable(16, name="x")
    return Case({x: (np.eye(16) + 2 * np.tri(16, k=-1)) @ x - 1}, np.eye(16)[0], [x >= 0])


def fukushima():
    x = cp.Variable(3, name="x")
    M = np.array([[2, -0.5, 0.1], [-0.5, 1, 0], [0.5, -0.2, 2]])
    F = M @ x + cp.multiply([0.2, 0.1, 0], x**3) + np.array([-4, 0.5, -0.5])
    return Case({x: F}, [1, 0, 0], [np.array([1, 0.4, 0.6]) @ cp.square(x) <= 1], duals={0: 0.9})


def asymmetric_arctan():
    x = cp.Variable(5, name="x")
    M = np.array(
        [
            [0.726, -0.949, 0.266, -1.193, -0.504],
            [1.645, 0.678, 0.333, -0.217, -1.443],
            [-1.016, -0.225, 0.769, 0.934, 1.007],
            [1.063, 0.567, -1.144, 0.550, -0.548],
            [-0.259, 1.453, -1.073, 0.509, 1.026],
        ]
    )
    F = M @ x + 10 * cvxvi.arctan(x - 2) + np.array([5.308, 0.008, -0.938, 1.024, -1.312])
    return Case({x: F}, [2] * 5, [x >= 0, cp.sum(x) >= 10])


def _maxquad(x):
    i, pieces = np.arange(1, 11), []
    for k in range(1, 6):
        A = np.triu(np.exp(i[:, None] / i) * np.cos(np.outer(i, i)) * np.sin(k), 1)
        A += A.T
        A += np.diag(i / 10 * abs(np.sin(k)) + abs(A).sum(axis=1))
        pieces.append(cp.quad_form(x, A) - (np.exp(i / k) * np.sin(i * k)) @ x)
    return cp.maximum(*pieces)


def maxquad():
    x = cp.Variable(10, name="x")
    answer = [-0.1262565808, -0.0343783026, -0.0068571983, 0.0263606582, 0.0672949227]
    answer += [-0.2783995008, 0.0742186645, 0.1385240478, 0.0840312231, 0.0385803098]
    return Case({x: np.zeros(10)}, answer, phi=_maxquad(x))


def maxquad_rotation():
    x = cp.Variable(10, name="x")
    M = np.diag(np.repeat([1.6, 1.5, 2, 1.5, 2], 2)) + np.kron(np.diag([1, -1, 1, -1, 1]), [[0, -1], [1, 0]])
    answer = [0.0095617292, 0.1243345617, 0.1185079328, 0.1493313181, 0.1471283104]
    answer += [-0.1484869722, 0.1561936774, 0.1960624273, 0.1545707884, 0.0927962269]
    return Case({x: M @ x}, answer, [x >= -5, x <= 5, cp.sum(x) >= 1], _maxquad(x))


def kojima_shindo():
    x = cp.Variable(4, nonneg=True, name="x")
    a, b, c, d = x[0], x[1], x[2], x[3]
    F = [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]
    return Case({x: F}, [[np.sqrt(1.5), 0, 0, 0.5], [1, 0, 3, 0]])


LITERATURE = [
    section4, cournot, cost_of_change, river, braess, matrix_game, transport, murty, fukushima,
    asymmetric_arctan, maxquad, maxquad_rotation,
]  # fmt: skip


def rotation():
    x = cp.Variable(2)
    return Case({x: [x[1] - 1, 2 - x[0]]}, [2, 1])


def listed():
    x = cp.Variable(2)
    return Case({x: [x[0] - 1, 3]}, [1, 0], [x >= 0], duals={0: [0, 3]})


def budget():
    x = cp.Variable(2)
    return Case({x: x - 2}, [0.5, 0.5], [cp.sum(x) <= 1, x >= 0], duals={0: 1.5})


def constant():
    x = cp.Variable(2)
    return Case({x: np.array([1, 3])}, [1, 0], [cp.sum(x) == 1, x >= 0], duals={0: -1})


def no_interior():
    x = cp.Variable(2)
    return Case({x: x - np.array([1, 2])}, [0, 2], [x >= 0, x[0] <= 0])


def hidden_equality():
    x = cp.Variable(3)
    return Case({x: x - np.array([1, 2, 3])}, [0, 0, 3], [x >= 0, x[0] + x[1] <= 0])


def shrinkage():
    x = cp.Variable(3)
    return Case({x: x - np.array([3, 0.2, -2])}, [2, 0, -1], phi=cp.norm1(x))


def cubic():
    x = cp.Variable()
    return Case({x: x**3 + 8}, [-2])


def root():
    x = cp.Variable()
    return Case({x: cp.sqrt(x) + 1}, [0], [x >= 0])


def attribute():
    x = cp.Variable(nonneg=True)
    return Case({x: x + 1}, [0])


def matrix_variable():
    X, B = cp.Variable((2, 3)), np.arange(1.0, 7).reshape(2, 3)
    return Case({X: X - B}, [1, 0, 3, 4, 5, 6], [X[0, 1] <= 0], duals={0: 2})


def divergence():
    x = cp.Variable(3)
    phi = cp.sum(cp.kl_div(x, 1e5 * np.array([1, 2, 3])))
    return Case({x: np.zeros(3)}, [100, 200, 300], [cp.sum(x) == 600], phi)


def redundant():
    x = cp.Variable(2)
    rows = [cp.sum(x) <= 1, cp.sum(x) <= 1, x[0] == x[1], x[0] == x[1], np.zeros(2) @ x <= 1, x <= np.inf]
    return Case({x: x - 2}, [0.5, 0.5], [*rows, x >= 0, x >= 0])


def heavy_row():
    x = cp.Variable(2)
    return Case({x: x - 2}, [0.5, 0.5], [1e6 * cp.sum(x) <= 1e6, x >= 0])


def homogeneous():
    x = cp.Variable(2)
    return Case({x: np.array([[1, 2], [-2, 1]]) @ x}, [0, 0], [x >= -1, cp.sum(x) >= 0])


def far_away():
    x = cp.Variable(2)
    return Case({x: np.array([[1, 1], [-1, 1]]) @ (x - np.array([1e9, 3e9]))}, [1e9, 3e9], [x >= 0])


def mixed_units():
    x, unit = cp.Variable(3), np.array([1e-6, 1, 1e6])
    M = np.array([[2, 1, 0], [-1, 2, 1], [0, -1, 2]])
    F = cp.multiply(1 / unit, M @ (x / unit - np.array([1, 2, 3])) - 1)
    return Case({x: F}, [1, 2, 3], [x >= 0, cp.sum(x / unit) <= 6], read=x / unit)


def ball():
    x = cp.Variable(2)
    return Case({x: x - np.array([6, 8])}, [0.6, 0.8], [cp.norm(x) <= 1], duals={0: 9})


def group_shrinkage():
    x = cp.Variable(4)
    return Case({x: x - np.array([3, 4, 0.3, 0.4])}, [2.4, 3.2, 0, 0], phi=cp.norm(x[:2]) + cp.norm(x[2:]))


def exponential_constraint():
    x = cp.Variable(2)
    return Case({x: x - 2}, [0, 0], [cp.sum(cp.exp(x)) <= 2], duals={0: 2})


def power_constraint():
    x = cp.Variable(2)
    return Case({x: x - 4}, [1, 1], [cp.sum(cp.power(x, 1.5)) <= 2], duals={0: 2})


def semidefinite():
    X = cp.Variable((2, 2), PSD=True)
    return Case({X: X - np.array([[1, 3], [3, 1]])}, [2, 2, 2, 2])


def exponential_units():
    x = cp.Variable(2)
    return Case({x: -np.ones(2)}, [np.log(1e12)] * 2, [cp.sum(cp.exp(x)) <= 2e12])


def quadratic_units():
    x = cp.Variable(2)
    return Case({x: x - np.array([6e6, 8e6])}, [6e5, 8e5], [cp.sum_squares(x) <= 1e12], duals={0: 4.5})


SMALL = [
    rotation, listed, budget, constant, no_interior, hidden_equality, shrinkage, cubic, root, attribute,
    matrix_variable, divergence, redundant, heavy_row, homogeneous, far_away, mixed_units, ball,
    group_shrinkage, exponential_constraint, power_constraint, semidefinite, exponential_units,
    quadratic_units,
]  # fmt: skip
