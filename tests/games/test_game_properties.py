"""A random game has one answer, however it is written, and at that answer no best reply gains."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxvi
from cvxvi import given


class RandomGame:
    """Players steer a state with `A @ state == B @ x + start`. Weak couplings make the answer unique."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        n, self.states, count = rng.integers(4, 8), rng.integers(1, 5), rng.integers(2, 4)
        self.entries = np.array_split(rng.permutation(n), count)
        self.n, self.start = n, rng.normal(size=self.states)
        sparse = rng.random((self.states, self.states)) < 0.4
        self.A = np.diag(rng.choice([-2.0, 2], self.states)) + 0.4 * rng.uniform(-1, 1, sparse.shape) * sparse
        self.B = 0.7 * rng.normal(size=(self.states, n)) * (rng.random((self.states, n)) < 0.6)
        self.wishes, self.aims = 2 * rng.normal(size=n), rng.normal(size=(count, self.states))
        self.weights = rng.uniform(0, 0.5, (count, self.states))
        self.kinks = rng.integers(4, size=count)
        self.limits = rng.integers(4, size=count)
        self.ceiling = rng.uniform(0.1, 1) + self.state(np.zeros(n))[0]

    def state(self, x):
        inverse = np.linalg.inv(self.A)
        return inverse @ self.B @ x + inverse @ self.start

    def cost(self, i, own, rival, state):
        kink = [0, cp.norm1(own - rival / 4), cp.abs(state[-1] - 0.3), cp.norm(own - rival / 4)][
            self.kinks[i]
        ]
        tracking = self.weights[i] @ cp.square(state - self.aims[i])
        return (
            2 * cp.sum_squares(own - self.wishes[self.entries[i]])
            + 0.3 * rival * cp.sum(own)
            + tracking
            + kink
        )

    def owned(self, i, own, fixed_rival):
        """Each holds at zero, with the rival anywhere in its box."""
        shifted = own - fixed_rival / 5
        limits = [[], [cp.sum(shifted) <= 2], [cp.sum_squares(shifted) <= 1], [cp.norm_inf(shifted) <= 0.7]]
        return [*limits[self.limits[i]], own >= -2, own <= 2]

    def solve(self, slices, state_as):
        if slices:
            x = cp.Variable(self.n)
            keys = [x[entries] for entries in self.entries]
        else:
            keys = [cp.Variable(len(entries)) for entries in self.entries]
            x = cp.hstack(keys)[np.argsort(np.concatenate(self.entries))]
        state = self.state(x) if state_as == "expression" else cp.Variable(self.states)
        constraints = {
            "expression": [],
            "formula": [state == self.state(x)],
            "equations": [self.A @ state == self.B @ x + self.start],
        }[state_as]
        players = {}
        for i, own in enumerate(keys):
            cost = self.cost(i, own, keys[i - 1][0], state)
            players[own] = cp.Maximize(-cost) if slices else cp.Minimize(cost)
            constraints += self.owned(i, own, given(keys[i - 1][0]))
        game = cvxvi.nash(players, [*constraints, state[0] <= self.ceiling])
        assert game.solve().status == "optimal"
        return game, x.value

    def gain(self, i, x):
        entries, rival = self.entries[i], x[self.entries[i - 1][0]]
        own = cp.Variable(len(entries), value=x[entries])
        state = self.state(x + np.eye(self.n)[:, entries] @ (own - x[entries]))
        cost = self.cost(i, own, rival, state)
        now, constraints = cost.value, [*self.owned(i, own, rival), state[0] <= self.ceiling + 1e-9]
        return now - cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("seed", range(10))
def test_one_answer_however_written(seed):
    random = RandomGame(seed)
    game, answer = random.solve(slices=True, state_as="equations")
    assert max(abs(random.gain(i, answer)) for i in range(len(random.entries))) < 1e-6
    assert max(game.deviation_gains().values()) < 1e-7
    for slices, state_as in [(False, "equations"), (True, "formula"), (False, "expression")]:
        assert_allclose(random.solve(slices, state_as)[1], answer, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_deviation_gains_away_from_the_answer(seed):
    random = RandomGame(seed)
    game, answer = random.solve(slices=True, state_as="equations")
    x, state = game.variables()
    x.value, state.value = answer / 100, random.state(answer / 100)
    expected = [random.gain(i, answer / 100) for i in range(len(random.entries))]
    assert_allclose(list(game.deviation_gains().values()), expected, atol=1e-6)
