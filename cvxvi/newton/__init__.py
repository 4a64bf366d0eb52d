"""Newton steps on the optimality conditions: one kind to a file, and the order in which they are tried."""
