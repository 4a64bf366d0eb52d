"""The compiler: from CVXPY objects to flat arrays and tapes."""
