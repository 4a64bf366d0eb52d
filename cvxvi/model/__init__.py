"""From CVXPY objects to flat arrays and callables. The uses of non-public CVXPY are here."""
