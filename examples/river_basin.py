"""Three plants share two pollution limits on a river (Krawczyk and Uryasev, 2000)."""

import cvxpy as cp
import numpy as np

import cvxvi

x = [cp.Variable(nonneg=True, name=f"x{i + 1}") for i in range(3)]
price = 3 - 0.01 * sum(x)
profits = [
    (price - a - b * own) * own for own, a, b in zip(x, [0.10, 0.12, 0.15], [0.01, 0.05, 0.01], strict=True)
]
limits = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]]) @ cp.hstack(x) <= 100

game = cvxvi.nash({own: -profit for own, profit in zip(x, profits, strict=True)}, [limits])
print(game.solve().status)
print("outputs", np.round([own.value for own in x], 6))
print("pollution prices", limits.dual_value.round(6))
print("gains from deviating", np.round(list(game.deviation_gains().values()), 9))
