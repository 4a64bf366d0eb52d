"""Values and exact derivatives of a graph of array operations. Nothing here knows CVXPY."""
