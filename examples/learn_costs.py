"""Learns two firms' unit costs from what they made in markets of several sizes. Needs the torch extra."""

import cvxpy as cp
import torch

import cvxvi

q, cost, size = cp.Variable(2, nonneg=True, name="q"), cp.Parameter(2, name="cost"), cp.Parameter(name="size")
price = size - cp.sum(q)
game = cvxvi.nash({q[i]: cp.Maximize((price - cost[i]) * q[i]) for i in range(2)})
layer = cvxvi.torch.Layer(game, parameters=[cost, size], variables=[q])

sizes = torch.tensor([12.0, 9.0, 18.0], dtype=torch.float64)  # a batch of three markets
observed = torch.tensor([[2.0, 4.0], [1.0, 3.0], [4.0, 6.0]], dtype=torch.float64)
learnt = torch.ones(2, dtype=torch.float64, requires_grad=True)  # shared by the whole batch
optimiser = torch.optim.LBFGS([learnt], line_search_fn="strong_wolfe", tolerance_change=1e-14)


def misfit() -> torch.Tensor:
    optimiser.zero_grad()
    (predicted,) = layer(learnt, sizes)
    loss = ((predicted - observed) ** 2).sum()
    loss.backward()
    return loss


optimiser.step(misfit)
print(f"the unit costs are {learnt[0]:.4f} and {learnt[1]:.4f}")
