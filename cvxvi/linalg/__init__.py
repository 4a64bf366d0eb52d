"""Factorisations and iterative solvers for the Newton system."""
