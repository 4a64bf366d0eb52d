"""TEMPORARY."""

from cvxvi.proximal.subproblem import Subproblem


def Task(x, g, c, distance, phi):
    return Subproblem(x, g, c, distance, phi)
