"""The only code that uses what CVXPY does not make public, and that corrects for its faults."""
