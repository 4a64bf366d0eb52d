"""The only place that touches what CVXPY does not make public, and that works round its faults."""
