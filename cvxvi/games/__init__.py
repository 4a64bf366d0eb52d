"""Games: players, states, best replies and several equilibria."""
