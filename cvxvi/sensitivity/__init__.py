"""Derivatives of a solution in the Parameters, by implicit differentiation of its optimality conditions."""
