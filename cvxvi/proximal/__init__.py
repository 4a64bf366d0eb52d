"""The interior-quadratic distance and its proximal subproblem."""
